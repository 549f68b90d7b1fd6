"""Going on from the layers' answer with a method that converges, and meets rate targets exactly."""

import functools
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms.base import Certificate
from deepfp_jax.core import active_streams, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.default.selecting import WEAK
from deepfp_jax.default.stopping import Tolerances
from deepfp_jax.iteration import adaptive, combinators, driver, methods, starting, stepping
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.iteration.starting import Starts
from deepfp_jax.iteration.stepping import Kept, State
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import Objective, score
from deepfp_jax.problem import Problem

_PLAIN_SHARE = 0.25  # of the layers' tolerance, since plain steps cross long plateaus


def is_convex(problem: Problem, objective: Objective) -> bool:
    """SINR targets are convex if each user has one antenna and one subcarrier."""
    has_one_path = (
        (problem.sizes.tx if problem.uplink else problem.sizes.rx) == problem.subcarriers == 1
    )
    return has_one_path and (objective.equalises or objective.saves_power)


def is_unfinished(task: Task, found: Outcome) -> Array | bool:
    """With several antennas or subcarriers it is slow, so it runs only for missed floors."""
    if updates.has_one_path(task.network) or task.goal.objective.saves_power:
        return True
    return score(task.goal, found.kept.rates).attained < 1


@by_value
def finish(recipe: Recipe, is_convex: bool) -> Solver:
    """Runs from the beams that it is given, with the streams that are off weakly on again."""

    def starts(task: Task, beams: Beams) -> Starts:
        cold = starting.named(recipe.start, task, beams.shape[2])
        warm = _all_on(task, beams, cold)
        # From beams that miss tight floors by far, Newton's method can cycle.
        may_cycle = updates.has_one_path(task.network) and not task.goal.objective.saves_power
        return starting.listed(warm, cold) if may_cycle else starting.listed(warm)

    def run(task: Task, beams: Beams) -> Outcome:
        """Its best iterate counts even if a later one breaks down."""
        return methods.run(recipe)(task, beams)._replace(broken=jnp.bool_(False))

    solver = methods.on_its_network(recipe.method, combinators.best_of((run, starts)))
    return combinators.on_dense_network(combinators.to_convergence(solver) if is_convex else solver)


@by_value
def go_on(recipe: Recipe, runs: int, plain: Recipe) -> Solver:
    """The best of the beams that it is given, of a run from them, and of runs from other starts.

    Newton's method goes to the nearest local optimum. The `plain` steps move slowly, and so often
    lead to another.
    """
    certificate, (stage,) = (
        cast(Certificate, recipe.method.certificate),
        methods.loop(recipe).stages,
    )

    def starts(task: Task, beams: Beams) -> Starts:
        named = functools.partial(starting.named, task=task, streams=beams.shape[2])
        has_cells = len(beams) > 1 and task.network.clusters is None
        cold, others = (
            named(recipe.start),
            ["matched", "rzf-multicell" if has_cells else recipe.start],
        )
        found = [_all_on(task, beams, cold)]
        if runs > 1:
            found.append(methods.run(plain)(task._replace(rival=None), cold).kept.beams)
        return starting.listed(*found, *map(named, others[: runs - len(found)]))

    def gap(network: Network, state: State) -> Array:
        return certificate.gap(network, state.point, state.memory)

    def run(task: Task, beams: Beams) -> Outcome:
        task = task._replace(network=task.network._replace(goal=task.goal))
        found, _ = adaptive.run(stage, driver.USUAL_TOL, task, beams, gap)
        return found._replace(broken=jnp.bool_(False))

    return _beating_its_start(combinators.best_of((run, starts)))


@by_value
def go_on_plainly(plain: Recipe, tolerances: Tolerances) -> Solver:
    """Plain steps from the beams that it is given. If those gain, a new start may gain more."""
    (stage,) = methods.loop(plain).stages

    def run(task: Task, beams: Beams) -> Outcome:
        return adaptive.run(stage, _PLAIN_SHARE * tolerances.stop, task, beams)[0]._replace(
            broken=jnp.bool_(False)
        )

    def solve(task: Task, beams: Beams) -> Outcome:
        cold = starting.named(plain.start, task, beams.shape[2])
        warm = run(task, _all_on(task, beams, cold))
        before, after = (
            score(task.goal, cast(Kept, x).rates).utility for x in (task.rival, warm.kept)
        )
        is_hard = after > (1 + tolerances.stop) * before

        def again() -> Outcome:
            new = run(task, cold)
            return stepping.either(
                is_hard & ~stepping.as_good(task.goal, warm.kept, new.kept), new, warm
            )

        return lax.cond(anywhere(is_hard), again, lambda: warm)

    return _beating_its_start(solve)


def _beating_its_start(solver: Solver) -> Solver:
    def solve(task: Task, beams: Beams) -> Outcome:
        rival = stepping.first_state(task.network, task.goal, beams).kept
        return solver(task._replace(rival=rival), beams)

    return solve


def _all_on(task: Task, beams: Beams, seeds: Beams) -> Beams:
    return active_streams.reseeded(task.network, beams, WEAK * seeds, task.goal.owed)
