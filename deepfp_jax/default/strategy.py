"""The default's whole strategy. Any `Method` gets its parts with `selects` and `for_targets`."""

from typing import NamedTuple, cast

from deepfp_jax.algorithms.base import Method
from deepfp_jax.algorithms.registry import PLAIN_STARTS
from deepfp_jax.default import effort, finishing, selecting, settled, stopping
from deepfp_jax.default.selecting import pruned
from deepfp_jax.iteration import methods
from deepfp_jax.iteration.combinators import on_dense_network, starting_from, then, to_convergence
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Solver
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem

_RUNS_FOR_FLOORS = 2  # From beams that miss tight floors by far, Newton's method can cycle.


class Pass(NamedTuple):
    """It goes on from the answers of the problems that are handed over to it."""

    name: str
    recipe: Recipe
    solver: Solver
    links: int | None


def adaptive(
    recipe: Recipe,
    finisher: Recipe,
    problem: Problem,
    objective: Objective,
    streams: int,
    links: int | None,
    tolerances: stopping.Tolerances,
    allowed: effort.Effort,
) -> tuple[Solver, list[Pass]]:
    """Layers while they gain, and the passes for problems with much gain left or a missed floor."""
    layers, runs, steps = allowed
    if not (runs or objective.has_fixed_weights or objective.equalises):
        # WMMSE goes on here, and settles the weights of a smooth objective sooner than layers do.
        layers = min(layers, effort.LEAST_ROUNDS * recipe.iterations)
    longest = recipe._replace(iterations=layers)
    is_from_rzf = recipe.start == recipe.method.start and recipe.starts == 1
    is_from_rzf &= not selecting.is_crowded(problem, streams)
    judges_start = is_from_rzf and settled.can_be_judged(problem, objective)
    run, from_rest = (
        stopping.while_gaining(longest, tolerances, not allowed.is_dear, least, judges_start)
        for least in (0, recipe.iterations)  # From a settled start, the first layers gain least.
    )
    first = _searched(recipe, run, from_rest, problem, objective, streams)
    plain, passes = Recipe(recipe.method, effort.PLAIN_STEPS, finisher.start), []
    if not runs:
        cheap = Recipe(recipe.method, effort.PLAIN_WORK * recipe.iterations, recipe.method.start)
        solver = pruned(finishing.go_on_plainly(cheap, tolerances))
        passes.append(Pass("wmmse", cheap, starting_from("given", solver), links))
    if runs or (problem.min_rate is not None and effort.affords_targets(problem, streams)):
        exact = finisher._replace(iterations=steps)
        solver = finishing.go_on(exact, runs or _RUNS_FOR_FLOORS, plain)
        solver = to_convergence(solver) if tolerances.must_converge else solver
        solver = on_dense_network(starting_from("given", pruned(solver)))
        passes.append(Pass(cast(str, recipe.method.for_targets), exact, solver, None))
    return methods.started(recipe, pruned(first)), passes


def fixed(
    recipe: Recipe, finisher: Recipe | None, problem: Problem, objective: Objective, streams: int
) -> Solver:
    """The recipe's iterations, and then the finisher if rates have targets."""
    run = methods.run(recipe)
    found = _searched(recipe, run, run, problem, objective, streams)
    if finisher:
        finish = finishing.finish(finisher, finishing.is_convex(problem, objective))
        found = then(found, finish, finishing.is_unfinished)
    return methods.started(recipe, pruned(found) if recipe.method.selects else found)


def _searched(
    recipe: Recipe,
    run: Solver,
    from_rest: Solver,
    problem: Problem,
    objective: Objective,
    streams: int,
) -> Solver:
    """The best of the runs from the usual start and from selected users."""
    selects, more = recipe.method.selects, []
    # A fair objective serves every user, so there is nobody to leave out.
    searches = selects and objective.has_fixed_weights and selecting.is_crowded(problem, streams)
    if searches:
        # With most users left out a run is cheap. There is then time to settle and try two choices.
        is_cheap = problem.solved_sizes.users >= 2 * problem.solved_sizes.tx
        search = selecting.on_served_users(selecting.settled(from_rest)) if is_cheap else run
        more.append((search, selecting.selected(2 if is_cheap else 1)))
    found = methods.from_all_starts(recipe, run, *more)
    if selects and recipe.start not in (recipe.method.start, *PLAIN_STARTS):
        found = selecting.reseeded(recipe.method.start, selecting.WEAK if searches else 1, found)
    return found


def finisher(
    method: Method, problem: Problem, objective: Objective, streams: int, has_model: bool
) -> str | None:
    """The method that takes over where rates have targets. A model that is passed runs as it is."""
    if method.for_targets and objective.saves_power:  # No other method pursues that.
        return method.for_targets
    has_targets = problem.min_rate is not None or finishing.is_convex(problem, objective)
    is_wanted = has_targets and not has_model and effort.affords_targets(problem, streams)
    return method.for_targets if is_wanted else None


def skips_layers(
    problem: Problem, objective: Objective, iterations: int | None, has_model: bool
) -> bool:
    """The finisher solves a convex problem by itself, unless the user asks for the layers."""
    return finishing.is_convex(problem, objective) and iterations is None and not has_model
