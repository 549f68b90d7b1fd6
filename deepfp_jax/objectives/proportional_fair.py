"""Proportional fairness: maximise sum w log R, whose slope in each rate is w / R.

Its value is the weighted geometric mean of the rates, U = exp(sum w log R / sum w).
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax.objectives.base import Goal, Objective
from deepfp_jax.objectives.logs import log, or_one


class ProportionalFair(Objective):
    title = "Geo. mean"
    features = (1, 0)

    def value(self, goal: Goal, rates: Array) -> Array:
        total = jnp.where(goal.counted, goal.weights, 0).sum()
        return jnp.exp(self.as_stated(goal, rates) / or_one(total))

    def as_stated(self, goal: Goal, rates: Array) -> Array:
        return (jnp.where(goal.counted, goal.weights, 0) * log(rates)).sum()

    def log_weights(self, goal: Goal, last: Array, rates: Array) -> Array:
        return (last + log(goal.weights) - log(rates)) / 2


OBJECTIVE = ProportionalFair()
