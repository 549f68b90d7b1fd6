"""One turn of the driver's loop: a step, the best answer so far, the weights, and convergence."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import progress, updates
from deepfp_jax.algorithms.base import Memory, Params, Step
from deepfp_jax.conditions import budgets, objectives, steering
from deepfp_jax.conditions.objectives import Goal
from deepfp_jax.conditions.steering import Steering
from deepfp_jax.solution import Solution, Values
from deepfp_jax.updates import Beams, Network, Point

Answer = TypeVar("Answer", "Kept", Solution)


class Kept(NamedTuple):
    beams: Beams
    rates: Array
    wsr: Array


class State(NamedTuple):
    point: Point
    previous: Beams
    memory: Memory
    steering: Steering | None  # None for the plain sum rate, whose weights never change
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
    tol: "Values | None",
    state: State,
    layer: Params | None,
) -> State:
    seen = steered(network, state, goal)
    beams, memory = step(layer, seen, state.point, state.memory)
    if (beams.shape, beams.dtype) != (state.point.beams.shape, state.point.beams.dtype):
        raise TypeError(f"a step returned {jax.typeof(beams)}, not {jax.typeof(state.point.beams)}")
    point = updates.receive(network, beams)
    new = Kept(beams, updates.user_rates(network, point), updates.weighted_sum_rate(network, point))
    finite = keep = jnp.isfinite(new.wsr)
    gained, iterations, course = new.wsr - state.wsr, state.iterations + 1, state.steering
    if course is not None:
        before, after = (updates.weighted_sum_rate(seen, p) for p in (state.point, point))
        gained = after - before
        # A learned layer sets powers directly, so its move says nothing about the weights.
        reading = progress.reading(network, point, beams if layer else state.point.beams)
        course = steering.steer(goal, course, reading, iterations)
    if keeps_best or course is not None:  # Steered steps may overshoot.
        keep &= as_good(goal, new, state.kept)
    state = State(
        point=point,
        previous=state.point.beams,
        memory=memory,
        steering=course,
        wsr=new.wsr,
        gained=gained,
        kept=either(keep, new, state.kept),
        iterations=iterations,
        converged=state.converged,
        broken=state.broken | ~finite,
    )
    return state if tol is None else state._replace(converged=has_converged(network, state, tol))


def first_state(network: Network, goal: Goal, beams: Beams) -> State:
    beams = budgets.scale_down(beams, network.limits, network.clusters)
    point = updates.receive(network, beams)
    wsr, rates = updates.weighted_sum_rate(network, point), updates.user_rates(network, point)
    broken = ~jnp.isfinite(wsr)
    kept = jax.tree.map(lambda x: jnp.where(broken, 0, x), Kept(beams, rates, wsr))
    steps, course = jnp.int32(0), None
    if not goal.is_plain:
        reading = progress.reading(network, point, beams)
        course = steering.steer(goal, steering.start(goal, rates), reading, steps)
    return State(point, beams, None, course, wsr, 0 * wsr, kept, steps, jnp.bool_(False), broken)


def as_good(goal: Goal, first: Answer, second: Answer) -> Array:
    scores = [objectives.score(goal, jnp.asarray(x.rates)) for x in (first, second)]
    return scores[0].at_least(scores[1])


def either(condition: Array, first: Answer, second: Answer) -> Answer:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def steered(network: Network, state: State, goal: Goal | None = None) -> Network:
    """With the weights of the next step, and the needs of the `goal`."""
    if state.steering is None:
        return network
    needs = goal and steering.needs(goal, updates.user_rates(network, state.point))
    return updates.reweighted(network, state.steering.weights)._replace(needs=needs)


def has_converged(network: Network, state: State, tol: "Values | float") -> Array:
    network, state = lax.stop_gradient((network, state))
    network = steered(network, state)
    left = progress.remaining_gain(
        network, state.point, state.previous, state.gained, state.iterations
    )
    near = (state.iterations > 0) & (left <= tol * updates.weighted_sum_rate(network, state.point))
    return near if state.steering is None else near & (state.steering.gap <= tol)


def is_running(last: int, state: State) -> Array:
    return ~(state.converged | state.broken) & (state.iterations < last)
