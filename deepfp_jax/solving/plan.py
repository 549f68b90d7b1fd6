"""The key of a compiled program, and the function of one problem that it stands for."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from deepfp_jax import linalg
from deepfp_jax.conditions import clusters
from deepfp_jax.iteration import stepping
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Solver, Task
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import Objective, under_floor
from deepfp_jax.solution import Solution, Status, Values


class Plan(NamedTuple):
    solver: Solver
    recipe: Recipe  # of the solver's first method
    objective: Objective
    streams: int
    links: int | None  # The solver sees only this many of each user's links.
    traces: bool
    modules: tuple[str, ...]  # those of the objective and the methods
    names: tuple[str, ...]  # of the first method, and of any that may go on from its answer
    users: int  # per cell, in the program that the host runs
    width: int | None  # Its antennas, if it solves in the span of the channels.
    adapts: bool = False  # The solver decides on its iterations, and has no derivative.
    further: "Plan | None" = None  # It takes the problems that are handed over, from their beams.
    recomputes: bool = False  # See `Task`. A gradient then compiles sooner and needs less memory.


class Answer(NamedTuple):
    try_double: Values
    hands_over: Values  # how many times
    postponed: Values
    solution: Solution  # at power = noise = 1


class Report(NamedTuple):
    """The whole numbers of an `Answer`. From `status` on they are zero, unless more is to do."""

    iterations: Any
    converged: Any
    status: Any
    try_double: Any
    hands_over: Any
    postponed: Any


@dataclasses.dataclass(frozen=True)
class _OfPlan:
    plan: Plan

    def __hash__(self) -> int:
        """A hash of the whole plan would take as long as a small solve."""
        return hash((self.plan.names, self.plan.recipe.iterations))

    @property
    def modules(self) -> tuple[str, ...]:
        return self.plan.modules


class Solve(_OfPlan):
    def __call__(self, shared: Shared, instance: Instance) -> Answer:
        plan, network = self.plan, instance.network(self.plan.links)
        goal = instance.goal(plan.objective, network)
        task = Task(network, goal, instance, shared, plan.traces * (plan.recipe.iterations + 1))
        task = task._replace(recomputes=plan.recomputes)
        shape = (*goal.weights.shape, plan.streams, network.channels.shape[-1])
        found = plan.solver(task, jnp.zeros(shape, network.channels.dtype))
        kept, broken = stepping.on_all_links(network, found.kept), found.broken
        if network.whole is not None:  # A dropped link may overflow too.
            broken |= (overflows := ~jnp.isfinite(kept.wsr))
            kept = jax.tree.map(lambda x: jnp.where(overflows, 0, x), kept)
        beams, rates, wsr, _ = kept
        missed = goal.min_rate is not None and under_floor(rates, goal.min_rate).any()
        status = jnp.int32(Status.OK)
        is_short = found.unfinished | found.is_short | (shared.tol is not None) & ~found.converged
        for worse, holds in (
            (Status.ITERATION_LIMIT, is_short),
            (Status.MIN_RATE_UNMET, missed),
            (Status.INFEASIBLE, missed & found.infeasible),
            (Status.NEEDS_DOUBLE, found.needs_double),
            (Status.BREAKDOWN, broken),
        ):
            status = jnp.where(holds, jnp.int32(worse), status)
        if network.clusters is not None:
            beams = clusters.by_station(network.clusters, beams)
        rest = (found.iterations, found.converged, status, found.trace)
        solution = Solution(linalg.adjoint(beams), rates, wsr, *rest)
        is_trouble, hands_over = broken | found.needs_double, found.hands_over
        if plan.adapts:
            hands_over = (hands_over | missed) & ~is_trouble & (plan.further is not None)
        flags = (is_trouble | found.unfinished, jnp.int32(hands_over), jnp.bool_(found.postponed))
        return Answer(*flags, solution)


class SolveForHost(_OfPlan):
    """Its results are few arrays, since each takes the host some microseconds."""

    def __call__(self, shared: Shared, instance: Instance) -> tuple:
        answer = Solve(self.plan)(shared, instance)
        flags, found = answer[:3], answer.solution
        report = Report(found.iterations, found.converged, found.status, *flags)
        return found.beamformers, found.rates, found.wsr, jnp.array(report, jnp.int32), found.trace


class SolveAndGoOn(_OfPlan):
    """A plan and its further ones in one program, for JAX transformations."""

    def __call__(self, shared: Shared, instance: Instance) -> Answer:
        first = Solve(self.plan)(shared, instance)
        if (further := self.plan.further) is None:
            return first

        def go_on() -> Answer:
            given = instance._replace(start=linalg.adjoint(jnp.asarray(first.solution.beamformers)))
            new = SolveAndGoOn(further)(shared, given).solution
            new = new._replace(iterations=first.solution.iterations + new.iterations)
            return stepping.either(hands_over, first._replace(solution=new), first)

        hands_over = jnp.asarray(first.hands_over) > 0
        return lax.cond(anywhere(hands_over), go_on, lambda: first)
