"""One turn of the driver's loop: a step, the best answer so far, the weights, and convergence."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms import mistakes
from deepfp_jax.algorithms.base import Memory, Params, Step
from deepfp_jax.conditions import budgets
from deepfp_jax.core import active_streams, convergence, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.objectives import weight_updates
from deepfp_jax.objectives.base import Goal, Score, score
from deepfp_jax.objectives.feedback import Controller
from deepfp_jax.solution import Values

Answer = TypeVar("Answer", bound=tuple)


class Kept(NamedTuple):
    beams: Beams
    rates: Array
    wsr: Array
    sinr: Array  # of each stream


class State(NamedTuple):
    point: Point
    previous: Beams
    memory: Memory
    controller: Controller | None  # None for the plain sum rate, whose weights never change
    wsr: Array
    gained: Array  # by the last step, under that step's weights
    kept: Kept
    iterations: Array
    converged: Array
    broken: Array


def advance(
    network: Network,
    goal: Goal,
    step: Step,
    keeps_best: bool,
    stop: Callable[[State], Array] | None,
    state: State,
    layer: Params | None,
) -> State:
    """Takes one step, keeps it if it is the best so far, and updates the weights for the next."""
    seen = reweighted(network, state, goal)
    result = step(layer, seen, state.point, state.memory)
    beams, memory = mistakes.require_like(result, (state.point.beams, state.memory))
    if network.max_streams is not None or network.ranks is not None:
        # Rounding can leave a trace of a stream that is off, and later steps would grow it.
        beams = jnp.where((state.point.beams != 0).any(-1, keepdims=True), beams, 0)
    point = updates.receive(network, beams)
    new = answer(network, point)
    finite = keep = jnp.isfinite(new.wsr)
    gained, iterations, controller = new.wsr - state.wsr, state.iterations + 1, state.controller
    if controller is not None:
        before, after = (updates.weighted_sum_rate(seen, p) for p in (state.point, point))
        gained = after - before
        # A learned layer sets powers directly, so its move says nothing about the weights.
        reading = convergence.reading(network, point, state.point.beams if layer is None else beams)
        if layer is None:
            reading = reading._replace(drift=convergence.drift(network, point, state.point))
        controller = weight_updates.update(goal, controller, reading, iterations)
    if keeps_best or controller is not None:  # Steps with changing weights may overshoot.
        keep &= as_good(goal, new, state.kept)
    state = State(
        point=point,
        previous=state.point.beams,
        memory=memory,
        controller=controller,
        wsr=new.wsr,
        gained=gained,
        kept=either(keep, new, state.kept),
        iterations=iterations,
        converged=state.converged,
        broken=state.broken | ~finite,
    )
    return state if stop is None else state._replace(converged=stop(state))


def first_state(network: Network, goal: Goal, beams: Beams) -> State:
    """The state at these starting beams, within any `max_streams` and antenna limits."""
    beams = active_streams.capped(network, beams, goal.owed)
    beams = budgets.scale_down(beams, network.antenna_power, network.clusters)
    point = updates.receive(network, beams)
    _, rates, wsr, _ = kept = answer(network, point)
    broken = ~jnp.isfinite(wsr)
    kept = jax.tree.map(lambda x: jnp.where(broken, 0, x), kept)
    steps, controller = jnp.int32(0), None
    if not goal.is_plain and network.goal is None:
        reading = convergence.reading(network, point, beams)
        controller = weight_updates.update(goal, weight_updates.start(goal, rates), reading, steps)
    return State(
        point, beams, None, controller, wsr, 0 * wsr, kept, steps, jnp.bool_(False), broken
    )


def on_all_links(network: Network, kept: Kept) -> Kept:
    """The answer with the rates of the whole network, if this one has dropped links."""
    if network.whole is None:
        return kept
    return answer(network.whole, updates.receive(network.whole, kept.beams))


def answer(network: Network, point: Point) -> Kept:
    rates, wsr = updates.user_rates(network, point), updates.weighted_sum_rate(network, point)
    return Kept(point.beams, rates, wsr, active_streams.stream_sinr(network, point))


def as_good(goal: Goal, first: Kept, second: Kept) -> Array:
    """Whether the first answer meets the goal at least as well as the second."""

    def scored(kept: Kept) -> Score:
        if goal.antenna_cost is None:
            return score(goal, kept.rates)
        return score(
            goal, kept.rates, (goal.antenna_cost * budgets.antenna_power(kept.beams)).sum()
        )

    return scored(first).at_least(scored(second))


def either(condition: Array, first: Answer, second: Answer) -> Answer:
    """The first answer where the condition holds, and otherwise the second."""
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def reweighted(network: Network, state: State, goal: Goal | None = None) -> Network:
    """The network with the weights of the next step and, with a `goal`, its target rates."""
    if state.controller is None:
        return network
    targets = goal and weight_updates.targets(goal, updates.user_rates(network, state.point))
    return updates.reweighted(network, state.controller.weights)._replace(targets=targets)


def has_converged(network: Network, tol: "Values | float", state: State) -> Array:
    """Whether the gain that remains is at most the share `tol`, and the weights have settled."""
    network, state = lax.stop_gradient((network, state))
    network = reweighted(network, state)
    left = convergence.remaining_gain(
        network, state.point, state.previous, state.gained, state.iterations
    )
    near = (state.iterations > 0) & (left <= tol * updates.weighted_sum_rate(network, state.point))
    return near if state.controller is None else near & (state.controller.gap <= tol)


def is_running(last: int, state: State) -> Array:
    """Whether another step follows: it has not converged, broken down or reached step `last`."""
    return ~(state.converged | state.broken) & (state.iterations < last)
