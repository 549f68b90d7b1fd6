"""Going on from the layers' answer with a method that meets rate targets exactly."""

import jax.numpy as jnp
from jax import Array

from deepfp_jax.core import active_streams
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.default.selecting import WEAK
from deepfp_jax.errors import InputError
from deepfp_jax.iteration import combinators, methods, starting
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.iteration.starting import Starts
from deepfp_jax.objectives.base import Objective, score
from deepfp_jax.problem import Problem

# A Newton step is cubic in these. Past them, it would take hundreds of times the layers' time.
_MOST_STREAMS, _MOST_LIMITS = 128, 512
_MOST_LINKED_STREAMS = 1024


def is_convex(problem: Problem, objective: Objective) -> bool:
    """SINR targets are convex if each user has one antenna and one subcarrier."""
    has_one_path = problem.sizes.rx == problem.subcarriers == 1
    return has_one_path and (objective.equalises or objective.saves_power)


def is_affordable(problem: Problem, streams: int) -> bool:
    cells, users, _, antennas = problem.solved_sizes
    limits = problem.stations * (1 if problem.antenna_power is None else problem.sizes.tx)
    return cells * users * streams <= _MOST_STREAMS and max(antennas, limits) <= _MOST_LIMITS


def require_size(problem: Problem, streams: int) -> None:
    """The finisher makes a network of links dense."""
    cells, users, _, _ = problem.solved_sizes
    if problem.grid and cells * users * streams > _MOST_LINKED_STREAMS:
        raise InputError(
            f"min-power ties all {cells * users * streams} streams together, and from_links "
            f"serves it for at most {_MOST_LINKED_STREAMS}; split the network, or use another "
            "objective with min_rate"
        )


def is_unfinished(task: Task, found: Outcome) -> Array | bool:
    """With several antennas or subcarriers it is slow, so it runs only for missed floors."""
    if _has_one_path(task.network) or task.goal.objective.saves_power:
        return True
    return score(task.goal, found.kept.rates).attained < 1


@by_value
def finish(recipe: Recipe, is_convex: bool) -> Solver:
    """Runs from the beams that it is given, with the streams that are off weakly on again."""

    def starts(task: Task, beams: Beams) -> Starts:
        cold = starting.named(recipe.start, task, beams.shape[2])
        warm = active_streams.reseeded(task.network, beams, WEAK * cold, task.goal.owed)
        # From beams that miss tight floors by far, Newton's method can cycle.
        may_cycle = _has_one_path(task.network) and not task.goal.objective.saves_power
        return starting.listed(warm, cold) if may_cycle else starting.listed(warm)

    def run(task: Task, beams: Beams) -> Outcome:
        """Its best iterate counts even if a later one breaks down."""
        return methods.run(recipe)(task, beams)._replace(broken=jnp.bool_(False))

    solver = methods.on_its_network(recipe.method, combinators.best_of((run, starts)))
    return combinators.on_dense_network(combinators.to_convergence(solver) if is_convex else solver)


def _has_one_path(network: Network) -> bool:
    return network.channels.shape[-2] == 1 and network.shares is None
