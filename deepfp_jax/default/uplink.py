"""The default for an uplink. The layers were trained on downlinks, and take no part."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import starts, updates
from deepfp_jax.core.updates import Beams
from deepfp_jax.default import selecting
from deepfp_jax.default.selecting import pruned
from deepfp_jax.iteration import driver, methods, stepping
from deepfp_jax.iteration.combinators import then
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.objectives.base import Objective

_LEAST_GAIN = 1e-5  # Below this share, a switch may be rounding.
_BACKED_OFF = 0.5  # of a user's budget
_MOST_TRIALS = 400  # of sets of users. Each costs about a step of WMMSE.


def first_method(method: Method, objective: Objective, iterations: int | None) -> str:
    """The one that takes the place of the layers."""
    is_sum_rate = objective.has_fixed_weights and not objective.saves_power
    return "wmmse" if is_sum_rate and iterations is None else cast(str, method.for_targets)


def solver(first: Recipe, finisher: Recipe | None, users: int) -> Solver:
    """WMMSE finds most of the users to switch off, and Newton's method the others' powers.

    Where users back off there are many local optima, so a second run chooses them one by one.
    Without a `finisher`, Newton's method is the first, and runs alone.
    """
    run = pruned(_until_settled(first)) if finisher else methods.run(first)
    found = methods.from_all_starts(first, run)
    if finisher and users**2 <= _MOST_TRIALS:
        found = then(found, _from_nobody(_after_switching(run)), _is_contested)
    if finisher:
        found = then(found, _after_switching(methods.run(finisher)), _always)
    if first.start == "given":
        found = selecting.reseeded(first.method.start, selecting.WEAK, found)
    return methods.started(first, _no_worse_than_its_start(found) if finisher else found)


@by_value
def _no_worse_than_its_start(solver: Solver) -> Solver:
    """Pruning may cost a little, and full power is often the optimum."""

    def solve(task: Task, beams: Beams) -> Outcome:
        found, start = solver(task, beams), driver.first_state(task, beams).kept
        kept = stepping.either(stepping.as_good(task.goal, found.kept, start), found.kept, start)
        trace = None if found.trace is None else found.trace.at[-1].set(kept.wsr)
        return found._replace(kept=kept, trace=trace)

    return solve


def _always(task: Task, found: Outcome) -> bool:
    return True


def _is_contested(task: Task, found: Outcome) -> Array:
    return (task.goal.counted[:, 0] & (updates.cell_power(found.kept.beams) < _BACKED_OFF)).any()


@by_value
def _until_settled(recipe: Recipe) -> Solver:
    def solve(task: Task, beams: Beams) -> Outcome:
        tol = driver.USUAL_TOL if task.shared.tol is None else task.shared.tol
        return methods.run(recipe)(task._replace(shared=task.shared._replace(tol=tol)), beams)

    return solve


@by_value
def _from_nobody(solver: Solver) -> Solver:
    return lambda task, beams: solver(task, jnp.zeros_like(beams))


@by_value
def _after_switching(solver: Solver) -> Solver:
    """It first switches one user after another off, or on at full power, while that alone gains.

    A user whom the others null takes a dimension from each, and no small step shows that.
    """

    def solve(task: Task, beams: Beams) -> Outcome:
        sends = (beams != 0).any((1, 2, 3))
        full = starts.matched(task.network, beams.shape[2])
        beams = jnp.where(sends[:, None, None, None], beams, full)
        network, held = lax.stop_gradient((task.network, beams))
        switches = jnp.eye(len(beams), dtype=bool) & ~task.goal.owed[:, 0]

        def rate(is_on: Array) -> Array:
            point = updates.receive(network, jnp.where(is_on[:, None, None, None], held, 0))
            return updates.weighted_sum_rate(network, point)

        def switched(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            is_on, best, rounds = state
            rates = lax.map(rate, is_on ^ switches)
            gains = rates.max() > (1 + _LEAST_GAIN) * best
            return is_on ^ (gains & switches[rates.argmax()]), rates.max(), gains * (rounds - 1)

        sends |= task.goal.owed[:, 0]
        first = sends, rate(sends), jnp.int32(_MOST_TRIALS // len(beams))
        is_on = lax.while_loop(lambda state: state[2] > 0, switched, first)[0]
        return solver(task, jnp.where(is_on[:, None, None, None], beams, 0))

    return solve
