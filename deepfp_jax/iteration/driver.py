"""The one loop that runs every method on one problem: its starts, its stages and its status."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Architecture, History, Init, Method, Params, Step
from deepfp_jax.conditions import clusters
from deepfp_jax.core import joint_starts, starts, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import loops, stepping
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.stepping import State
from deepfp_jax.objectives import sum_rate
from deepfp_jax.objectives.base import Goal, Objective, merit, under_floor
from deepfp_jax.solution import Solution, Status, Values

Record = TypeVar("Record")
_USUAL_TOL = 1e-4
# Below this peak SNR, products of gains underflow in single precision.
SINGLE_MIN_GAIN = 1e-6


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
    objective: Objective = sum_rate.OBJECTIVE
    starts: int = 1
    bound: str | None = None
    modules: tuple[str, ...] = ()  # those of the method and the objective

    @property
    def draws(self) -> bool:
        return self.start == "random" or self.starts > 1

    @property
    def label(self) -> str:
        """Tells this program from others in the cache on disk, where `modules` name the code."""
        return repr([x for name, x in vars(self).items() if name not in ("method", "objective")])

    def __call__(self, shared: Shared, instance: Instance) -> Solution:
        """The solution at power = noise = 1."""
        network = instance.network()
        goal = instance.goal(self.objective, network)
        solve = functools.partial(self._solve, network, goal, shared, instance)
        if self.starts == 1:
            return solve(None)

        def better(best: Solution, attempt: Array) -> tuple[Solution, None]:
            new = solve(attempt)
            keep = stepping.as_good(goal, best, new) | (new.status == Status.BREAKDOWN)
            return stepping.either(keep & (attempt > 0), best, new), None

        attempts = jnp.arange(self.starts, dtype=jnp.uint32)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, attempts[0]))
        return lax.scan(better, nothing, attempts)[0]

    def _solve(
        self,
        network: Network,
        goal: Goal,
        shared: Shared,
        instance: Instance,
        attempt: Array | None,
    ) -> Solution:
        def rate(state: State) -> Array | None:
            return state.kept.wsr if self.traces else None

        state, trace = self._run(network, goal, shared, instance, attempt, rate)
        if shared.tol is None:  # Judged once, at no cost to the steps.
            state = state._replace(converged=stepping.has_converged(network, state, _USUAL_TOL))
        return self._solution(network, goal, state, trace, shared.tol is not None)

    @linalg.full_precision
    def history(
        self, shared: Shared, instance: Instance, attempt: "Values | None" = None
    ) -> History:
        """Every iterate, with streams as rows. XLA drops whatever the caller does not use."""

        def iterate(state: State) -> History:
            rates = updates.user_rates(network, state.point)
            return History(state.wsr, state.point.beams, merit(goal, rates), rates)

        network = instance.network()
        goal = instance.goal(self.objective, network)
        return self._run(network, goal, shared, instance, attempt, iterate)[1]

    def _run(
        self,
        network: Network,
        goal: Goal,
        shared: Shared,
        instance: Instance,
        attempt: "Values | None",
        record: Callable[[State], Record],
    ) -> tuple[State, Record]:
        beams = self._first_beams(network, shared, instance, attempt)
        state = stepping.first_state(network, goal, beams)
        fallback = self.start == self.method.start and (self.method.rival or self.method.fallback)
        if fallback and (other := fallback(network, self.streams)) is not None:
            kept = stepping.first_state(network, goal, other).kept
            ahead = stepping.as_good(goal, state.kept, kept)
            state = state._replace(kept=stepping.either(ahead, state.kept, kept))
        parts = [jax.tree.map(lambda x: x[None], record(state))]
        for stage in self._stages(shared.params):
            if self.method.keeps_best and stage.first > 0:
                point = updates.receive(network, state.kept.beams)
                state = state._replace(point=point, wsr=state.kept.wsr)
            state = state._replace(
                memory=stage.init(stepping.reweighted(network, state, goal), state.point)
            )
            advance = functools.partial(
                stepping.advance, network, goal, stage.step, self.method.keeps_best, shared.tol
            )
            running = (
                None if shared.tol is None else functools.partial(stepping.is_running, stage.last)
            )
            count = stage.last - stage.first
            state, part = loops.repeat(advance, running, record, state, stage.layers, count)
            parts.append(part)
        return state, jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _first_beams(
        self, network: Network, shared: Shared, instance: Instance, attempt: "Values | None"
    ) -> Beams:
        """Attempt 0 is the usual start. The others are the same for all problems of a batch."""
        is_joint = network.clusters is not None
        key: Any = None if shared.key is None else jax.random.wrap_key_data(jnp.asarray(shared.key))
        if attempt is not None:
            key = lax.select(attempt > 0, jax.random.fold_in(key, attempt), key)
        if self.start == "given":
            beams = instance.given(network)
            beams = beams if is_joint else updates.scale_power(beams)
        elif self.start == "random":
            draw = jax.random.fold_in(key, instance.start)
            beams = starts.random(network, self.streams, draw, instance.present)
            beams = joint_starts.fill(network, beams) if is_joint else beams
        else:
            beams = (joint_starts if is_joint else starts).FROM_CHANNELS[self.start](
                network, self.streams
            )
        if attempt is None:
            return beams
        return jnp.where(
            attempt > 0, starts.favouring(network, beams, key, instance.present), beams
        )

    def _stages(self, params: Params | None) -> list[_Stage]:
        """The learned layers, if any, then plain steps for the iterations that remain."""
        method, layers = self.method, 0
        stages = []
        if method.learned and self.architecture:
            depth = self.architecture.layers
            layers = min(depth * method.learned.rounds, self.iterations)
            order = np.append(np.arange(depth), np.resize(np.arange(depth // 2, depth), layers))
            module = method.learned.layer(self.architecture)
            chosen = order[:layers] if layers > depth else slice(layers)  # A gather would copy.
            used = jax.tree.map(lambda leaf: leaf[chosen], params)
            init = method.learned.memory(self.architecture)
            stages.append(_Stage(cast(Step, module.apply), init, {"params": used}, 0, layers))
        if plain := method.step:
            stages.append(
                _Stage(lambda _, *rest: plain(*rest), method.init, None, layers, self.iterations)
            )
        return [stage for stage in stages if stage.last > stage.first]

    def _solution(
        self, network: Network, goal: Goal, state: State, trace: Array | None, has_tol: bool
    ) -> Solution:
        beams, rates, wsr = state.kept
        converged = state.converged | (self.method.step is None)
        status = jnp.where(converged | (not has_tol), Status.OK, Status.ITERATION_LIMIT)
        if goal.min_rate is not None:
            missed = under_floor(rates, goal.min_rate).any()
            status = jnp.where(missed, Status.MIN_RATE_UNMET, status)
        gain = linalg.energy(network.channels, -1).max()
        if wsr.dtype == jnp.float32:
            status = jnp.where(needs_double(self.method, gain), Status.NEEDS_DOUBLE, status)
        broken = state.broken | ~jnp.isfinite(gain)  # Overflow can also end in finite zeros.
        status = jnp.where(broken, Status.BREAKDOWN, status).astype(jnp.int32)
        if network.clusters is not None:
            beams = clusters.by_station(network.clusters, beams)
        beamformers = linalg.adjoint(beams)
        return Solution(beamformers, rates, wsr, state.iterations, converged, status, trace)


def needs_double(method: Method, peak_gain: Array | float) -> Any:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > method.single_max_gain) | ((peak_gain > 0) & (peak_gain < SINGLE_MIN_GAIN))
