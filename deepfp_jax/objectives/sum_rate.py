"""The weighted sum rate, U = sum w R. Its slope in each rate is the user's weight."""

from jax import Array

from deepfp_jax.objectives.base import Goal, Objective
from deepfp_jax.objectives.logs import log


class SumRate(Objective):
    title = "Capped"  # Without caps, it has no column beside the sum rate's.
    has_fixed_weights = True

    def value(self, goal: Goal, rates: Array) -> Array:
        return (goal.weights * rates).sum()

    def log_weights(self, goal: Goal, last: Array, rates: Array) -> Array:
        return log(goal.weights)


OBJECTIVE = SumRate()
