"""The one loop that runs every method on one problem: scanning, stopping and keeping the best."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg, starts, updates
from deepfp_jax.algorithms.base import Architecture, History, Init, Memory, Method, Params, Step
from deepfp_jax.solution import Solution, Status, Values
from deepfp_jax.solving import loops
from deepfp_jax.updates import Beams, Network, Point

Record = TypeVar("Record")
_CONVERGED_WITHOUT_TOL = 1e-4
# Below this peak SNR, products of gains underflow in single precision.
_SINGLE_MIN_GAIN = 1e-6


class Instance(NamedTuple):
    """One problem at power = noise = 1. `start` is beams, or the index of a random draw."""

    channels: Values
    weights: Values
    start: Values

    def network(self) -> Network:
        return updates.make_network(jnp.asarray(self.channels), jnp.asarray(self.weights))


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
    memory: Memory
    wsr: Array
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

    def __call__(self, shared: Shared, instance: Instance) -> Solution:
        """The solution at power = noise = 1."""

        def rate(state: _State) -> Array | None:
            return state.kept.wsr if self.traces else None

        network, state, trace = self._run(shared, instance, rate)
        return self._solution(network, state, trace, shared.tol is not None)

    def history(self, shared: Shared, instance: Instance) -> History:
        """Every iterate, with streams as rows. XLA drops whatever the caller does not use."""
        return self._run(shared, instance, lambda state: History(state.wsr, state.point.beams))[2]

    @linalg.full_precision
    def _run(
        self, shared: Shared, instance: Instance, record: Callable[[_State], Record]
    ) -> tuple[Network, _State, Record]:
        network = instance.network()
        state = _first_state(network, self._first_beams(network, shared, instance))
        parts = [jax.tree.map(lambda x: x[None], record(state))]
        for stage in self._stages(shared.params):
            if self.method.keeps_best and stage.first > 0:
                point = updates.receive(network, state.kept.beams)
                state = state._replace(point=point, wsr=state.kept.wsr)
            state = state._replace(memory=stage.init(network, state.point))
            state, part = self._run_stage(network, state, stage, shared.tol, record)
            parts.append(part)
        return network, state, jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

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

    def _run_stage(
        self,
        network: Network,
        state: _State,
        stage: _Stage,
        tol: "Values | None",
        record: Callable[[_State], Record],
    ) -> tuple[_State, Record]:
        def advance(state: _State, layer: Params | None) -> _State:
            beams, memory = stage.step(layer, network, state.point, state.memory)
            chex.assert_trees_all_equal_shapes_and_dtypes(beams, state.point.beams)
            point = updates.receive(network, beams)
            wsr = updates.weighted_sum_rate(network, point)
            finite = jnp.isfinite(wsr)
            keep = finite & (wsr >= state.kept.wsr) if self.method.keeps_best else finite
            kept = jax.tree.map(
                lambda new, old: jnp.where(keep, new, old),
                _Kept(beams, updates.rates(point), wsr),
                state.kept,
            )
            allowed = wsr * (_CONVERGED_WITHOUT_TOL if tol is None else tol)
            converged = jnp.abs(wsr - state.wsr) <= allowed
            broken = state.broken | ~finite
            return _State(point, memory, wsr, kept, state.iterations + 1, converged, broken)

        def running(state: _State) -> Array:
            return ~(state.converged | state.broken) & (state.iterations < stage.last)

        count = stage.last - stage.first
        return loops.repeat(
            advance, None if tol is None else running, record, state, stage.layers, count
        )

    def _solution(
        self, network: Network, state: _State, trace: Array | None, has_tol: bool
    ) -> Solution:
        beams, rates, wsr = state.kept
        converged = state.converged | (self.method.step is None)
        status = jnp.where(converged | (not has_tol), Status.OK, Status.ITERATION_LIMIT)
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
    return updates.rates(updates.receive(instance.network(), jnp.asarray(instance.start)))


def needs_double(method: Method, peak_gain: Values) -> Values:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > method.single_max_gain) | ((peak_gain > 0) & (peak_gain < _SINGLE_MIN_GAIN))


def _first_state(network: Network, beams: Beams) -> _State:
    point = updates.receive(network, beams)
    wsr = updates.weighted_sum_rate(network, point)
    broken = ~jnp.isfinite(wsr)
    kept = jax.tree.map(lambda x: jnp.where(broken, 0, x), _Kept(beams, updates.rates(point), wsr))
    return _State(point, None, wsr, kept, jnp.int32(0), jnp.bool_(False), broken)
