"""Pursues a goal by changing the weights of the weighted sum rate between steps.

At an optimum, a user's weight is the slope of the utility in its rate. The Lagrange multiplier of
a floor raises that weight, and the multiplier of a cap lowers it. A user with a target rate gets
its log weight from the controller in `feedback.py`, which acts on log(target / rate).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.linalg import largest
from deepfp_jax.objectives.base import Goal, score
from deepfp_jax.objectives.feedback import Bounds, Controller, Feedback, Reading
from deepfp_jax.objectives.logs import LOG_NOTHING, NO_RATE, log, mean

# Floors are aimed at from above, so that iterates meet them long before they settle.
_FIRST_MARGIN, _STEPS_TO_HALVE_MARGIN = 0.02, 20
LOG_RANGE = 25.0


class Targets(NamedTuple):
    """How far each user is from its target rates, for a method that also sets powers directly."""

    to_floor: Array  # log(lowest target / rate)
    to_cap: Array  # log(highest target / rate)
    proportional: Array  # These two are `Objective.features`.
    max_min: Array


def start(goal: Goal, rates: Array) -> Controller:
    """The controller before its first update."""
    level, integral = mean_level(goal, rates), goal.objective.first_log_weights(goal)
    return Controller(goal.weights, integral, level, jnp.ones_like(level), jnp.zeros_like(rates))


def update(goal: Goal, last: Controller, reading: Reading, steps: Array) -> Controller:
    """The weights for the step that follows `steps` steps, and an estimate of how far off they are.

    That estimate is sum |w_new - w_old| R / sum w_new R, or the objective's own if it is larger.
    It is infinite while a floor is missed.
    """
    active, rates = goal.counted | goal.floored, reading.rates
    margin = _FIRST_MARGIN / (1 + steps.astype(rates.dtype) / _STEPS_TO_HALVE_MARGIN)
    bounds = Bounds(
        goal.counted,
        None if goal.min_rate is None else goal.floored,
        _log_floors(goal, margin, LOG_NOTHING),
        _log_caps(goal),
    )
    (integral, logs), level = goal.objective.update(goal, Feedback(bounds, last, reading))
    top = largest(jnp.where(active, logs, lax.stop_gradient(logs).min()).ravel())
    weights = jnp.where(active, jnp.exp(jnp.clip(logs - top, -LOG_RANGE, 0)), 0)
    gap = (abs(weights - last.weights) * rates).sum() / jnp.maximum(
        (weights * rates).sum(), NO_RATE
    )
    gap = jnp.maximum(gap, goal.objective.shortfall(goal, rates, level))
    gap = jnp.where(score(goal, rates).attained < 1, jnp.inf, gap)
    drift = last.drift if reading.drift is None else reading.drift
    return Controller(weights, jnp.maximum(integral, top - LOG_RANGE), level, gap, drift)


def targets(goal: Goal, rates: Array) -> Targets:
    """The distance of each rate from the floor, the cap and any target of the objective."""
    floors = _log_floors(goal, 0, 2 * LOG_NOTHING)
    if (caps := _log_caps(goal)) is None:
        caps = jnp.full_like(rates, -2 * LOG_NOTHING)
    floors, caps = goal.objective.log_targets(goal, rates, floors, caps)
    features = (jnp.full_like(rates, x) for x in goal.objective.features)
    return Targets(floors - log(rates), caps - log(rates), *features)


def mean_level(goal: Goal, rates: Array) -> Array:
    """The mean of log(R / w) over the users in the objective."""
    return mean(log(rates) - log(goal.weights), jnp.zeros_like(rates), goal.counted)


def _log_floors(goal: Goal, margin: Array | float, otherwise: float) -> Array:
    if goal.min_rate is None:
        return jnp.full_like(goal.weights, otherwise)
    return jnp.where(goal.floored, log(goal.min_rate) + margin, otherwise)


def _log_caps(goal: Goal) -> Array | None:
    return None if goal.max_rate is None else log(jnp.minimum(goal.max_rate, 1 / NO_RATE))
