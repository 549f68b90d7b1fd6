"""The default's whole strategy. Any `Method` gets its parts with `selects` and `for_targets`."""

from deepfp_jax.algorithms.base import Method
from deepfp_jax.algorithms.registry import PLAIN_STARTS
from deepfp_jax.default import finishing, selecting
from deepfp_jax.iteration import methods
from deepfp_jax.iteration.combinators import then
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Solver
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem


def solver(
    recipe: Recipe, finisher: Recipe | None, problem: Problem, objective: Objective, streams: int
) -> Solver:
    """The best of the runs from the usual start and from selected users, finished and pruned."""
    selects, run, more = recipe.method.selects, methods.run(recipe), []
    # A fair objective serves every user, so there is nobody to leave out.
    searches = selects and objective.has_fixed_weights and selecting.is_crowded(problem, streams)
    if searches:
        # With most users left out a run is cheap. There is then time to settle and try two choices.
        is_cheap = problem.solved_sizes.users >= 2 * problem.solved_sizes.tx
        search = selecting.on_served_users(selecting.settled(run)) if is_cheap else run
        more.append((search, selecting.selected(2 if is_cheap else 1)))
    found = methods.from_all_starts(recipe, *more)
    if selects and recipe.start not in (recipe.method.start, *PLAIN_STARTS):
        found = selecting.reseeded(recipe.method.start, selecting.WEAK if searches else 1, found)
    if finisher:
        finish = finishing.finish(finisher, finishing.is_convex(problem, objective))
        found = then(found, finish, finishing.is_unfinished)
    return methods.started(recipe, selecting.pruned(found) if selects else found)


def finisher(
    method: Method, problem: Problem, objective: Objective, streams: int, has_model: bool
) -> str | None:
    """The method that takes over where rates have targets. A model that is passed runs as it is."""
    if method.for_targets and objective.saves_power:  # No other method pursues that.
        finishing.require_size(problem, streams)
        return method.for_targets
    has_targets = problem.min_rate is not None or finishing.is_convex(problem, objective)
    is_wanted = has_targets and not has_model and finishing.is_affordable(problem, streams)
    return method.for_targets if is_wanted else None


def skips_layers(
    problem: Problem, objective: Objective, iterations: int | None, has_model: bool
) -> bool:
    """The finisher solves a convex problem by itself, unless the user asks for the layers."""
    return finishing.is_convex(problem, objective) and iterations is None and not has_model
