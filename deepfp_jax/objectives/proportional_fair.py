"""Proportional fairness: maximise sum w log R, whose slope in each rate is w / R.

Its value is the weighted geometric mean of the rates, U = exp(sum w log R / sum w).
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax.objectives.base import Goal, Objective, log, or_one


class ProportionalFair(Objective):
    title = "Geo. mean"
    features = (1, 0)

    def value(self, goal: Goal, rates: Array) -> Array:
        weights = jnp.where(goal.counted, goal.weights, 0)
        return jnp.exp((weights * log(rates)).sum() / or_one(weights.sum()))

    def log_weights(self, goal: Goal, last: Array, rates: Array) -> Array:
        return (last + log(goal.weights) - log(rates)) / 2


OBJECTIVE = ProportionalFair()
