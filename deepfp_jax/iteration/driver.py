"""The one loop that runs every method on one problem: its starts, its stages and its status."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Architecture, History, Init, Method, Params, Step
from deepfp_jax.conditions import clusters
from deepfp_jax.core import active_streams, starts, thinning, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import loops, runs, starting, stepping
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.runs import Outcome
from deepfp_jax.iteration.stepping import Kept, State
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives import sum_rate
from deepfp_jax.objectives.base import Goal, Objective, merit, score, under_floor
from deepfp_jax.solution import Solution, Status, Values

Record = TypeVar("Record")
_USUAL_TOL = 1e-4
_SELECTED = -1  # the number of that attempt
_CROWDED_SEED = 0.1  # in amplitude. There most streams of a good `init` are off for a reason.
# Below this peak SNR, products of gains underflow in single precision.
SINGLE_MIN_GAIN = 1e-6
# With a peak this far over the limit, rounding cost UMa validation drops under 0.05% of their rate.
_MOST_PEAK_OVER_LIMIT = 30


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
    selects: bool = False  # Further runs start from selected streams.
    narrows: bool = False  # They leave out the other users, who are then at least half.
    is_exact: bool = False  # It is to reach a convex optimum, so stopping short is a failure.
    finish: "Plan | None" = None  # It goes on from the best answer, if that may be short of target.
    links: int | None = None  # The runs see only this many of each user's links.

    @property
    def draws(self) -> bool:
        return self.start == "random" or self.starts > 1

    @property
    def label(self) -> str:
        """Tells this program from others in the cache on disk, where `modules` name the code."""
        own = [x for name, x in vars(self).items() if name not in ("method", "objective", "finish")]
        return repr([*own, self.finish and self.finish.label])

    def __call__(self, shared: Shared, instance: Instance) -> Solution:
        """The solution at power = noise = 1."""
        network = instance.network(self.links)
        if self.method.certificate:  # Its Newton step ties every stream to every other.
            network = thinning.dense(network)
        goal = instance.goal(self.objective, network)
        usual, fallback = self._usual_start(network, goal, shared, instance)
        chosen = starting.selected(network, goal, self.streams) if self.selects else []
        extra = starting.better(network, goal, chosen) if chosen and not self.narrows else None

        def attempt(number: Array | None) -> Outcome:
            beams = usual if extra is None else jnp.where(number == _SELECTED, extra, usual)
            if self.starts > 1:
                beams = self._varied(network, shared, instance, beams, cast(Array, number))
            return self._outcome(shared, network, goal, beams, fallback)

        attempts = [0, *[_SELECTED] * (extra is not None), *range(1, self.starts)]
        best = runs.best_of(goal, attempt, attempts, self._blank(usual))
        if self.narrows:
            run = functools.partial(self._settled_outcome, shared)
            narrow = functools.partial(
                runs.on_served_users, run, instance, self.objective, self.links
            )
            found = jax.vmap(narrow)(jnp.stack(chosen))
            for index in range(len(chosen)):
                one = jax.tree.map(operator.itemgetter(index), found)
                best = runs.better(goal, best, one, self.starts == 1)
        if self.finish:
            best = best._replace(kept=stepping.on_all_links(network, best.kept))
            network = thinning.dense(network)
            best = self._finished(network, goal, shared, instance, best)
        return self._solution(network, goal, best, shared.tol is not None or self.is_exact)

    @linalg.full_precision
    def history(
        self, shared: Shared, instance: Instance, attempt: "Values | None" = None
    ) -> History:
        """Every iterate of one run, with streams as rows. An `attempt` above 0 favours some users.

        XLA drops whatever the caller does not use.
        """

        def iterate(state: State) -> History:
            rates = updates.user_rates(network, state.point)
            return History(state.wsr, state.point.beams, merit(goal, rates), rates)

        network, key = instance.network(), starting.key_of(shared.key, attempt)
        goal = instance.goal(self.objective, network)
        beams = starting.usual(self.start, self.streams, network, instance, key)
        if attempt is not None:
            beams = jnp.where(
                attempt > 0, starts.favouring(network, beams, key, instance.present), beams
            )
        return self._run(network, goal, shared, beams, None, iterate)[1]

    def _usual_start(
        self, network: Network, goal: Goal, shared: Shared, instance: Instance
    ) -> tuple[Beams, Kept | None]:
        """Its beams, and any answer that the run has to beat."""
        key, other = starting.key_of(shared.key, None), None
        beams = starting.usual(self.start, self.streams, network, instance, key)
        if self.start == "given" and self.method.selects and self.iterations:
            seeds = starting.usual(self.method.start, self.streams, network, instance, key)
            seeds *= _CROWDED_SEED if self.selects else 1
            beams, other = active_streams.reseeded(network, beams, seeds, goal.owed), beams
        elif self.start == self.method.start and (
            find := self.method.rival or self.method.fallback
        ):
            other = find(network, self.streams)
        return beams, None if other is None else stepping.first_state(network, goal, other).kept

    def _blank(self, beams: Beams) -> Outcome:
        """An outcome of zeros, which spares the loop over attempts a trace for its shapes."""
        real = functools.partial(jnp.zeros, dtype=beams.real.dtype)
        kept = Kept(jnp.zeros_like(beams), real(beams.shape[:2]), real(()), real(beams.shape[:3]))
        trace = real(self.iterations + 1) if self.traces else None
        no = jnp.bool_(False)
        return Outcome(kept, jnp.int32(0), no, no, trace, no if self._proves else None)

    @property
    def _proves(self) -> bool:
        return self.objective.saves_power and self.method.certificate is not None

    def _finished(
        self, network: Network, goal: Goal, shared: Shared, instance: Instance, best: Outcome
    ) -> Outcome:
        """With several antennas or subcarriers it is slow, so it runs only for missed floors."""
        plan = cast(Plan, self.finish)
        has_one_path = network.channels.shape[-2] == 1 and network.shares is None
        always = has_one_path or self.objective.saves_power
        needed = jnp.bool_(True) if always else score(goal, best.kept.rates).attained < 1

        def improved(old: Outcome, beams: Beams) -> tuple[Outcome, None]:
            new = plan._outcome(shared._replace(params=None), network, goal, beams, None)
            old = old._replace(infeasible=new.infeasible)
            trace = None if old.trace is None else old.trace.at[-1].set(new.kept.wsr)
            new = new._replace(iterations=old.iterations, broken=old.broken, trace=trace)
            is_better = needed & ~stepping.as_good(goal, old.kept, new.kept)
            return stepping.either(is_better, new, old), None

        def finished() -> Outcome:
            cold = starting.usual(plan.start, self.streams, network, instance, None)
            warm = active_streams.reseeded(
                network, best.kept.beams, _CROWDED_SEED * cold, goal.owed
            )
            if not has_one_path or self.objective.saves_power:
                return improved(best, warm)[0]
            # From beams that miss tight floors by far, Newton's method can cycle.
            return lax.scan(improved, best, jnp.stack([warm, cold]))[0]

        return finished() if always else lax.cond(anywhere(needed), finished, lambda: best)

    def _varied(
        self, network: Network, shared: Shared, instance: Instance, beams: Beams, number: Array
    ) -> Beams:
        def varied() -> Beams:
            own = beams
            if self.start == "random":
                key = starting.key_of(shared.key, number)
                own = starting.usual(self.start, self.streams, network, instance, key)
            return starting.varied(network, own, shared.key, number, instance.present)

        return lax.cond(number > 0, varied, lambda: beams)

    def _settled_outcome(
        self, shared: Shared, network: Network, goal: Goal, beams: Beams
    ) -> Outcome:
        first = stepping.first_state(network, goal, beams)
        beams = starting.settled(network, goal, first.point.beams)
        return self._outcome(shared, network, goal, beams, first.kept)

    def _outcome(
        self, shared: Shared, network: Network, goal: Goal, beams: Beams, fallback: Kept | None
    ) -> Outcome:
        def rate(state: State) -> Array | None:
            return stepping.on_all_links(network, state.kept).wsr if self.traces else None

        if certificate := self.method.certificate:
            network = network._replace(goal=goal)
            if shared.tol is None:
                shared = shared._replace(tol=cast(Array, _USUAL_TOL))
        state, trace = self._run(network, goal, shared, beams, fallback, rate)
        converged = state.converged
        if shared.tol is None:  # Judged once, at no cost to the steps.
            converged = stepping.has_converged(network, state, _USUAL_TOL)
        infeasible = jnp.bool_(False) if self._proves else None
        if certificate and self._proves and self.iterations:
            point, memory = lax.stop_gradient((state.point, state.memory))
            missed = under_floor(state.kept.rates, goal.min_rate).any()
            infeasible = lax.cond(
                anywhere(missed),
                lambda: missed & certificate.rules_out_floors(network, point, memory),
                lambda: infeasible,
            )
        return Outcome(state.kept, state.iterations, converged, state.broken, trace, infeasible)

    def _run(
        self,
        network: Network,
        goal: Goal,
        shared: Shared,
        beams: Beams,
        fallback: Kept | None,
        record: Callable[[State], Record],
    ) -> tuple[State, Record]:
        state = stepping.first_state(network, goal, beams)
        if fallback is not None:
            ahead = stepping.as_good(goal, state.kept, fallback)
            state = state._replace(kept=stepping.either(ahead, state.kept, fallback))
        parts = [jax.tree.map(lambda x: x[None], record(state))]
        for stage in self._stages(shared.params):
            if self.method.keeps_best and stage.first > 0:
                point = updates.receive(network, state.kept.beams)
                state = state._replace(point=point, wsr=state.kept.wsr)
            state = state._replace(
                memory=stage.init(stepping.reweighted(network, state, goal), state.point)
            )
            advance = functools.partial(
                stepping.advance, network, goal, stage.step, self.method, shared.tol
            )
            running = (
                None if shared.tol is None else functools.partial(stepping.is_running, stage.last)
            )
            count = stage.last - stage.first
            state, part = loops.repeat(advance, running, record, state, stage.layers, count)
            parts.append(part)
        return state, jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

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

    def _solution(self, network: Network, goal: Goal, outcome: Outcome, has_tol: bool) -> Solution:
        kept, iterations, converged, broken, trace, infeasible = outcome
        if prunes := self.method.selects and self.iterations:
            kept = stepping.without_idle_streams(network, goal, kept)
        else:
            kept = stepping.on_all_links(network, kept)
        if network.whole is not None:  # A dropped link may overflow too.
            broken |= (overflows := ~jnp.isfinite(kept.wsr))
            kept = jax.tree.map(lambda x: jnp.where(overflows, 0, x), kept)
        if prunes and trace is not None:
            rises = goal.is_plain and network.whole is None
            earlier = jnp.minimum(trace, kept.wsr) if rises else trace
            trace = jnp.where(trace == trace[-1], kept.wsr, earlier)
        beams, rates, wsr, _ = kept
        converged |= self.method.step is None
        status = jnp.where(converged | (not has_tol), Status.OK, Status.ITERATION_LIMIT)
        if goal.min_rate is not None:
            missed = under_floor(rates, goal.min_rate).any()
            status = jnp.where(missed, Status.MIN_RATE_UNMET, status)
            if infeasible is not None:
                status = jnp.where(missed & infeasible, Status.INFEASIBLE, status)
        gain = _peak_gain(network)
        if wsr.dtype == jnp.float32:
            status = jnp.where(needs_double(self.method, gain), Status.NEEDS_DOUBLE, status)
        broken |= ~jnp.isfinite(gain)  # Overflow can also end in finite zeros.
        status = jnp.where(broken, Status.BREAKDOWN, status).astype(jnp.int32)
        if network.clusters is not None:
            beams = clusters.by_station(network.clusters, beams)
        beamformers = linalg.adjoint(beams)
        return Solution(beamformers, rates, wsr, iterations, converged, status, trace)


def _peak_gain(network: Network) -> Array:
    """A link's own estimation error is noise that rises with its signal, and so bounds its SNR."""
    gains = linalg.energy(network.channels, -1)
    if network.csi_error is not None and network.clusters is None:
        gains /= 1 + network.csi_error[..., None]
    return judged_gain(gains.max((-2, -1)), network.whole is not None, jnp)


def judged_gain(gains: Any, drops_links: bool, xp: ModuleType) -> Any:
    """Of the peak SNRs `[..., cell, receiver]`, the one by which the precision is chosen.

    It is the highest. Dropping links costs far more rate than rounding at a few strong users does,
    so then it is the users' mean, unless one is far above that.
    """
    peak = gains.max((-2, -1))
    if not drops_links:
        return peak
    mean = gains.sum((-2, -1)) / xp.maximum((gains > 0).sum((-2, -1)), 1).astype(gains.dtype)
    return xp.maximum(mean, peak / _MOST_PEAK_OVER_LIMIT)


def needs_double(method: Method, peak_gain: Array | float) -> Any:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > method.single_max_gain) | ((peak_gain > 0) & (peak_gain < SINGLE_MIN_GAIN))
