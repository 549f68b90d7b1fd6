"""The one loop that runs every method on one problem: scanning, stopping and keeping the best."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg, progress, starts, updates
from deepfp_jax.algorithms.base import Architecture, History, Init, Memory, Method, Params, Step
from deepfp_jax.conditions import budgets, objectives, steering
from deepfp_jax.conditions.objectives import Goal
from deepfp_jax.conditions.steering import Steering
from deepfp_jax.solution import Solution, Status, Values
from deepfp_jax.solving import loops
from deepfp_jax.updates import Beams, Network, Point

Record = TypeVar("Record")
_USUAL_TOL = 1e-4
# Below this peak SNR, products of gains underflow in single precision.
_SINGLE_MIN_GAIN = 1e-6


class Instance(NamedTuple):
    """One problem at power = noise = 1. `start` is beams, or the index of a random draw."""

    channels: Values
    weights: Values
    start: Values
    shares: "Values | None" = None
    error: "Values | None" = None
    limits: "Values | None" = None
    floors: "Values | None" = None
    caps: "Values | None" = None

    def network(self) -> Network:
        own = jax.tree.map(jnp.asarray, self)
        return updates.make_network(own.channels, own.weights, own.shares, own.error, own.limits)

    def goal(self, objective: str, network: Network) -> Goal:
        own = jax.tree.map(jnp.asarray, self)
        return Goal(objective, own.weights, updates.reachable(network), own.floors, own.caps)


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    params: Params | None = None
    key: "Values | None" = None
    tol: "Values | None" = None


class _Kept(NamedTuple):
    beams: Beams
    rates: Array
    wsr: Array


class _State(NamedTuple):
    point: Point
    previous: Beams
    memory: Memory
    steering: Steering | None  # None for the plain sum rate, whose weights never change
    wsr: Array
    gained: Array  # by the last step, under that step's weights
    kept: _Kept
    iterations: Array
    converged: Array
    broken: Array


class _Stage(NamedTuple):
    step: Step  # with a layer's parameters in front
    init: Init
    layers: Params | None
    first: int
    last: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a solve, and so the key of its compiled program."""

    method: Method
    streams: int
    iterations: int
    start: str  # "given", "random", or a key of `starts.FROM_CHANNELS`
    architecture: Architecture | None = None
    traces: bool = True
    objective: str = objectives.SUM_RATE

    @linalg.full_precision
    def __call__(self, shared: Shared, instance: Instance) -> Solution:
        """The solution at power = noise = 1."""

        def rate(state: _State) -> Array | None:
            return state.kept.wsr if self.traces else None

        network = instance.network()
        goal = instance.goal(self.objective, network)
        state, trace = self._run(network, goal, shared, instance, rate)
        if shared.tol is None:  # Judged once, at no cost to the steps.
            state = state._replace(converged=_has_converged(network, state, _USUAL_TOL))
        return self._solution(network, goal, state, trace, shared.tol is not None)

    @linalg.full_precision
    def history(self, shared: Shared, instance: Instance) -> History:
        """Every iterate, with streams as rows. XLA drops whatever the caller does not use."""

        def iterate(state: _State) -> History:
            return History(state.wsr, state.point.beams)

        network = instance.network()
        goal = instance.goal(self.objective, network)
        return self._run(network, goal, shared, instance, iterate)[1]

    def _run(
        self,
        network: Network,
        goal: Goal,
        shared: Shared,
        instance: Instance,
        record: Callable[[_State], Record],
    ) -> tuple[_State, Record]:
        beams = budgets.scale_down(self._first_beams(network, shared, instance), network.limits)
        state = _first_state(network, goal, beams)
        parts = [jax.tree.map(lambda x: x[None], record(state))]
        for stage in self._stages(shared.params):
            if self.method.keeps_best and stage.first > 0:
                point = updates.receive(network, state.kept.beams)
                state = state._replace(point=point, wsr=state.kept.wsr)
            state = state._replace(memory=stage.init(network, state.point))
            advance = functools.partial(self._advance, network, goal, stage.step, shared.tol)
            running = None if shared.tol is None else functools.partial(_is_running, stage.last)
            count = stage.last - stage.first
            state, part = loops.repeat(advance, running, record, state, stage.layers, count)
            parts.append(part)
        return state, jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _first_beams(self, network: Network, shared: Shared, instance: Instance) -> Beams:
        if self.start == "given":
            return updates.scale_power(jnp.asarray(instance.start))
        if self.start == "random":
            key = jax.random.fold_in(jnp.asarray(shared.key), instance.start)
            return starts.random(network, self.streams, key)
        return starts.FROM_CHANNELS[self.start](network, self.streams)

    def _stages(self, params: Params | None) -> list[_Stage]:
        """The learned layers, if any, then plain steps for the iterations that remain."""
        method, layers = self.method, 0
        stages = []
        if method.learned and self.architecture:
            layers = min(self.architecture.layers, self.iterations)
            module = method.learned.layer(self.architecture)
            used = jax.tree.map(lambda leaf: leaf[:layers], params)
            init = method.learned.memory(self.architecture)
            stages.append(_Stage(cast(Step, module.apply), init, {"params": used}, 0, layers))
        if plain := method.step:
            stages.append(
                _Stage(lambda _, *rest: plain(*rest), method.init, None, layers, self.iterations)
            )
        return [stage for stage in stages if stage.last > stage.first]

    def _advance(
        self,
        network: Network,
        goal: Goal,
        step: Step,
        tol: "Values | None",
        state: _State,
        layer: Params | None,
    ) -> _State:
        steered = _steered(network, state)
        beams, memory = step(layer, steered, state.point, state.memory)
        chex.assert_trees_all_equal_shapes_and_dtypes(beams, state.point.beams)
        point = updates.receive(network, beams)
        new = _Kept(
            beams, updates.user_rates(network, point), updates.weighted_sum_rate(network, point)
        )
        finite = keep = jnp.isfinite(new.wsr)
        gained, iterations, course = new.wsr - state.wsr, state.iterations + 1, state.steering
        if course is not None:
            before, after = (updates.weighted_sum_rate(steered, p) for p in (state.point, point))
            gained = after - before
            reading = progress.reading(network, point, state.point.beams)
            course = steering.steer(goal, course, reading, iterations)
        if self.method.keeps_best or course is not None:  # Steered steps may overshoot.
            scores = [objectives.score(goal, x.rates) for x in (new, state.kept)]
            keep &= scores[0].at_least(scores[1])
        state = _State(
            point=point,
            previous=state.point.beams,
            memory=memory,
            steering=course,
            wsr=new.wsr,
            gained=gained,
            kept=jax.tree.map(functools.partial(jnp.where, keep), new, state.kept),
            iterations=iterations,
            converged=state.converged,
            broken=state.broken | ~finite,
        )
        return (
            state if tol is None else state._replace(converged=_has_converged(network, state, tol))
        )

    def _solution(
        self, network: Network, goal: Goal, state: _State, trace: Array | None, has_tol: bool
    ) -> Solution:
        beams, rates, wsr = state.kept
        converged = state.converged | (self.method.step is None)
        status = jnp.where(converged | (not has_tol), Status.OK, Status.ITERATION_LIMIT)
        status = jnp.where(objectives.misses_a_floor(goal, rates), Status.MIN_RATE_UNMET, status)
        gain = jnp.square(network.by_station).sum(-1).max()
        if wsr.dtype == jnp.float32:
            status = jnp.where(needs_double(self.method, gain), Status.NEEDS_DOUBLE, status)
        broken = state.broken | ~jnp.isfinite(gain)  # Overflow can also end in finite zeros.
        status = jnp.where(broken, Status.BREAKDOWN, status).astype(jnp.int32)
        beamformers = linalg.adjoint(beams)
        return Solution(beamformers, rates, wsr, state.iterations, converged, status, trace)


@linalg.full_precision
def score(_: Shared, instance: Instance) -> Array:
    """The rates of the beams in `instance.start`, as they are."""
    network = instance.network()
    return updates.user_rates(network, updates.receive(network, jnp.asarray(instance.start)))


def needs_double(method: Method, peak_gain: Values) -> Values:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > method.single_max_gain) | ((peak_gain > 0) & (peak_gain < _SINGLE_MIN_GAIN))


def _first_state(network: Network, goal: Goal, beams: Beams) -> _State:
    point = updates.receive(network, beams)
    wsr, rates = updates.weighted_sum_rate(network, point), updates.user_rates(network, point)
    broken = ~jnp.isfinite(wsr)
    kept = jax.tree.map(lambda x: jnp.where(broken, 0, x), _Kept(beams, rates, wsr))
    steps, course = jnp.int32(0), None
    if not goal.is_plain:
        reading = progress.reading(network, point, beams)
        course = steering.steer(goal, steering.start(goal, rates), reading, steps)
    return _State(point, beams, None, course, wsr, 0 * wsr, kept, steps, jnp.bool_(False), broken)


def _steered(network: Network, state: _State) -> Network:
    """With the weights of the next step."""
    return (
        network if state.steering is None else updates.reweighted(network, state.steering.weights)
    )


def _has_converged(network: Network, state: _State, tol: "Values | float") -> Array:
    network, state = lax.stop_gradient((network, state))
    network = _steered(network, state)
    left = progress.remaining_gain(
        network, state.point, state.previous, state.gained, state.iterations
    )
    near = (state.iterations > 0) & (left <= tol * updates.weighted_sum_rate(network, state.point))
    return near if state.steering is None else near & (state.steering.gap <= tol)


def _is_running(last: int, state: _State) -> Array:
    return ~(state.converged | state.broken) & (state.iterations < last)
