"""Max-min fairness, U = min R / w.

At the optimum R / w is the same for all users, unless a floor or a cap binds. So each user gets
the target rate w exp(level), and the common level follows what the users reach on average.
"""

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.objectives.base import Goal, Objective, score
from deepfp_jax.objectives.feedback import Feedback
from deepfp_jax.objectives.logs import NO_RATE, log, or_one
from deepfp_jax.objectives.weight_updates import LOG_RANGE, mean_level

_SOFT_MIN_SHARPNESS = 40


class MaxMin(Objective):
    title = "Least"
    equalises = True
    features = (0, 1)

    def value(self, goal: Goal, rates: Array) -> Array:
        return jnp.where(goal.counted, rates / or_one(goal.weights), jnp.inf).min()

    def smooth_log_value(self, goal: Goal, rates: Array) -> Array:
        levels = log(rates) - log(goal.weights)
        levels = jnp.where(goal.counted, levels, -log(0 * levels))
        return -jax.nn.logsumexp(-_SOFT_MIN_SHARPNESS * levels) / _SOFT_MIN_SHARPNESS

    def first_log_weights(self, goal: Goal) -> Array:
        return jnp.zeros_like(goal.weights)

    def update(self, goal: Goal, feedback: Feedback) -> tuple[Array, Array]:
        def targets(level: Array) -> Array:
            fair = jnp.clip(log(goal.weights) + level, max=feedback.log_caps)
            return jnp.maximum(jnp.where(goal.counted, fair, log(0 * fair)), feedback.log_floors)

        level, log_rates = feedback.last.level, log(feedback.rates)
        level = jnp.clip(level + feedback.mean(log_rates - targets(level)), -LOG_RANGE, LOG_RANGE)
        return feedback.pursue(targets(level), feedback.mean(targets(level) - log_rates)), level

    def log_targets(
        self, goal: Goal, rates: Array, floors: Array, caps: Array
    ) -> tuple[Array, Array]:
        fair = jnp.maximum(jnp.minimum(log(goal.weights) + mean_level(goal, rates), caps), floors)
        return jnp.where(goal.counted, fair, floors), jnp.where(goal.counted, fair, caps)

    def shortfall(self, goal: Goal, rates: Array, level: Array) -> Array:
        bound = score(goal, goal.weights * jnp.exp(level)).utility
        return (bound - score(goal, rates).utility) / jnp.maximum(bound, NO_RATE)


OBJECTIVE = MaxMin()
