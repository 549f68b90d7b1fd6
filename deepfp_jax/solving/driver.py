"""The one loop that runs every method on one problem: scanning, stopping and keeping the best."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import starts, updates
from deepfp_jax.algorithms.base import Architecture, Method, Step
from deepfp_jax.solution import Solution, Status
from deepfp_jax.updates import Beams, Network, Point

_CONVERGED_WITHOUT_TOL = 1e-4
# Below this peak SNR, products of gains underflow in single precision.
_SINGLE_MIN_GAIN = 1e-6


class Instance(NamedTuple):
    """One problem at power = noise = 1. `start` is beams, or the index of a random draw."""

    channels: Any
    weights: Any
    start: Any


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    params: Any = None
    key: Any = None
    tol: Any = None


class History(NamedTuple):
    """The start and every iterate. XLA drops whatever the caller does not use."""

    wsr: Array
    beams: Array


class _State(NamedTuple):
    point: Point
    memory: Any
    wsr: Array
    kept: tuple[Beams, Array, Array]  # beams, rates, wsr
    iterations: Array
    converged: Array
    broken: Array


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about a solve, and so the key of its compiled program."""

    method: Method
    streams: int
    iterations: int
    start: str  # "given", "random", or a key of `starts.FROM_CHANNELS`
    architecture: Architecture | None = None

    def __call__(self, shared: Shared, instance: Instance) -> Solution:
        return self.run(shared, instance)[0]

    def run(self, shared: Shared, instance: Instance) -> tuple[Solution, History]:
        """The solution, in normalised units and with streams as rows, and the path to it."""
        # GPUs would otherwise round the factors of every product to 10 bits.
        with jax.default_matmul_precision("highest"):
            network = updates.make_network(instance.channels, instance.weights)
            state = _first_state(network, self._first_beams(network, shared, instance))
            parts = [History(state.wsr[None], state.point.beams[None])]
            for step, init, params, count in self._stages(shared.params):
                if self.method.keeps_best and len(parts) > 1:
                    state = state._replace(
                        point=updates.receive(network, state.kept[0]), wsr=state.kept[2]
                    )
                state = state._replace(memory=init(network, state.point))
                state, part = self._scan(network, state, step, params, count, shared.tol)
                parts.append(part)
        history = History(*(jnp.concatenate(part) for part in zip(*parts, strict=True)))
        return self._solution(network, state, history, shared.tol), history

    def _first_beams(self, network: Network, shared: Shared, instance: Instance) -> Beams:
        if self.start == "given":
            return updates.scale_power(instance.start)
        if self.start == "random":
            key = jax.random.fold_in(shared.key, instance.start)
            return starts.random(network, self.streams, key)
        return starts.FROM_CHANNELS[self.start](network, self.streams)

    def _stages(self, params: Any) -> list[tuple]:
        """The learned layers, if any, then plain steps for the iterations that remain."""
        method, layers = self.method, 0
        stages: list[tuple] = []
        if method.learned and self.architecture:
            layers = min(self.architecture.layers, self.iterations)
            module = method.learned.layer(self.architecture)
            used = jax.tree.map(lambda leaf: leaf[:layers], params)
            init = method.learned.memory(self.architecture)
            stages.append((module.apply, init, {"params": used}, layers))
        if plain := method.step:
            stages.append(
                (lambda _, *inputs: plain(*inputs), method.init, None, self.iterations - layers)
            )
        return [stage for stage in stages if stage[-1] > 0]

    def _scan(
        self, network: Network, state: _State, step: Step, params: Any, count: int, tol: Any
    ) -> tuple[_State, History]:
        def advance(state: _State, layer: Any) -> _State:
            beams, memory = step(layer, network, state.point, state.memory)
            point = updates.receive(network, beams)
            wsr = updates.weighted_sum_rate(network, point)
            finite = jnp.isfinite(wsr)
            keep = finite & (wsr >= state.kept[2]) if self.method.keeps_best else finite
            kept = jax.tree.map(
                lambda new, old: jnp.where(keep, new, old),
                (beams, updates.rates(point), wsr),
                state.kept,
            )
            allowed = wsr * (_CONVERGED_WITHOUT_TOL if tol is None else tol)
            converged = jnp.abs(wsr - state.wsr) <= allowed
            broken = state.broken | ~finite
            return _State(point, memory, wsr, kept, state.iterations + 1, converged, broken)

        def body(state: _State, layer: Any) -> tuple[_State, History]:
            if tol is None:
                state = advance(state, layer)
            else:  # A skipping scan, unlike a while loop, can be differentiated in reverse.
                done = state.converged | state.broken
                state = lax.cond(done, lambda state, _: state, advance, state, layer)
            return state, History(state.wsr, state.point.beams)

        return lax.scan(body, state, params, length=count)

    def _solution(self, network: Network, state: _State, history: History, tol: Any) -> Solution:
        beams, rates, wsr = state.kept
        converged = state.converged | (self.method.step is None)
        status = jnp.where(converged | (tol is None), Status.OK, Status.ITERATION_LIMIT)
        gain = jnp.square(network.by_station).sum(-1).max()
        if wsr.dtype == jnp.float32:
            status = jnp.where(needs_double(self.method, gain), Status.NEEDS_DOUBLE, status)
        broken = state.broken | ~jnp.isfinite(gain)  # Overflow can also end in finite zeros.
        status = jnp.where(broken, Status.BREAKDOWN, status).astype(jnp.int32)
        trace = jnp.nan_to_num(history.wsr, nan=0, posinf=0)
        if self.method.keeps_best:
            trace = lax.cummax(trace)
        trace = jnp.where(jnp.isfinite(history.wsr), trace, wsr)
        return Solution(beams, rates, wsr, state.iterations, converged, status, trace)


def needs_double(method: Method, peak_gain: Any) -> Any:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > method.single_max_gain) | ((peak_gain > 0) & (peak_gain < _SINGLE_MIN_GAIN))


def _first_state(network: Network, beams: Beams) -> _State:
    point = updates.receive(network, beams)
    wsr = updates.weighted_sum_rate(network, point)
    broken = ~jnp.isfinite(wsr)
    kept = jax.tree.map(lambda x: jnp.where(broken, 0, x), (beams, updates.rates(point), wsr))
    return _State(point, None, wsr, kept, jnp.int32(0), jnp.bool_(False), broken)
