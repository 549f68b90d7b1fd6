"""When the default's layers stop, and when another method has to go on from their answer."""

from typing import NamedTuple

from deepfp_jax.core.updates import Beams
from deepfp_jax.default import settled
from deepfp_jax.iteration import adaptive, methods
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value


class Tolerances(NamedTuple):
    """Shares of the objective that seem to remain. The true share is mostly far smaller."""

    stop: float  # The layers stop below this.
    hand_over: float  # Above this, the finisher goes on.
    must_converge: bool = False  # The status then tells if the finisher did not.


FOR_VALUE = Tolerances(0.004, 0.015)
# Near an optimum, the error of a gradient is about the root of the error of the value.
FOR_GRADIENT = Tolerances(1e-4, 1e-4, must_converge=True)


@by_value
def while_gaining(
    recipe: Recipe, tolerances: Tolerances, counts_swings: bool, least: int, judges_start: bool
) -> Solver:
    """From `least` to the recipe's layers."""
    (stage,) = methods.loop(recipe).stages

    def solve(task: Task, beams: Beams) -> Outcome:
        at_start = settled.remaining if judges_start else None
        found, remaining = adaptive.run(
            stage, tolerances.stop, task, beams, None, least, counts_swings, at_start
        )
        return found._replace(hands_over=(remaining > tolerances.hand_over) | found.is_short)

    return solve
