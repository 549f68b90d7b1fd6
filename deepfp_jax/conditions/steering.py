"""Pursues a goal through the weights of each step's weighted sum rate.

At an optimum a weight is the utility's slope, raised by the multiplier of a floor or lowered by
that of a cap. Proportional fairness takes w <- sqrt(w priority / R). Max-min, floors and caps give
a user a target rate, and its log weight follows by proportional and integral feedback.

A step moves a stream's log power by about 2 / (1 + SINR) times the excess of its log weight, so the
power integrates too, and two integrators in a loop ring. Hence the damping, which pulls the weight
towards the one at which the power would have stood still.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.conditions import objectives
from deepfp_jax.conditions.objectives import MAX_MIN, NO_RATE, SUM_RATE, Goal, log
from deepfp_jax.linalg import largest

# From a search on simulated networks at 0 to 30 dB, where a wide range around them did as well.
_INTEGRAL_SHARE = 0.4
_MOST_GAIN = 4.0
_MOST_DAMPING = 0.4
_PUSH = (-1.0, 4.0)  # A starved user must come back quickly.
_MOST_IMBALANCE = 6.0
# Floors are aimed at from above, so that iterates meet them long before they settle.
_FIRST_MARGIN, _STEPS_TO_HALVE_MARGIN = 0.02, 20
_LOG_RANGE = 25.0
_LOG_NOTHING = -1e3


class Reading(NamedTuple):
    """Per user, what the last step left. Sums run over its streams."""

    rates: Array
    sinr: Array  # sum SINR
    benefit: Array  # sum SINR / (1 + SINR), the slope of its rate in log power, in nats
    mobility: Array  # sum SINR / (1 + SINR)^2
    growth: Array  # sum SINR times the share by which the last step raised its amplitude


class Needs(NamedTuple):
    """Per user, for a method that also sets powers directly. Max-min's target is floor and cap."""

    to_floor: Array  # log(floor / rate)
    to_cap: Array  # log(cap / rate)
    proportional: Array  # 1 under proportional fairness
    max_min: Array


class Steering(NamedTuple):
    weights: Array  # of the next step, with a maximum of 1
    slopes: Array  # the integral part of the log weights
    level: Array  # max-min: the log of the R / priority that all aim at
    gap: Array  # the share of the utility that seems to be missing for want of better weights


def start(goal: Goal, rates: Array) -> Steering:
    level = _mean(log(rates) - log(goal.priorities), jnp.zeros_like(rates), goal.counted)
    slopes = jnp.where(goal.counted & (goal.objective != MAX_MIN), log(goal.priorities), 0)
    return Steering(goal.priorities, slopes, level, jnp.ones_like(level))


def steer(goal: Goal, before: Steering, reading: Reading, steps: Array) -> Steering:
    log_rates, log_priorities = log(reading.rates), log(goal.priorities)
    active, pull = goal.counted | goal.floored, before.slopes + log_rates
    gains, damping = _gains_and_damping(reading)

    def pursue(log_targets: Array, common: Array | float = 0.0) -> Array:
        """Slopes and log weights. All answer alike to the `common` gap, which none can close."""
        push = jnp.clip(gains * (log_targets - log_rates - common) + common, *_PUSH)
        return before.slopes + damping + jnp.stack([_INTEGRAL_SHARE * push, push])

    log_floors = jnp.full_like(log_rates, _LOG_NOTHING)
    if goal.floors is not None:
        margin = _FIRST_MARGIN / (1 + steps.astype(log_rates.dtype) / _STEPS_TO_HALVE_MARGIN)
        log_floors = jnp.where(goal.floored, log(goal.floors) + margin, log_floors)
    log_caps = None if goal.caps is None else log(jnp.minimum(goal.caps, 1 / NO_RATE))

    level = before.level
    if goal.objective == MAX_MIN:

        def targets(level: Array) -> Array:
            fair = jnp.clip(log_priorities + level, max=log_caps)
            return jnp.maximum(jnp.where(goal.counted, fair, log(0 * fair)), log_floors)

        level += _mean(log_rates - targets(level), pull, active)
        level = jnp.clip(level, -_LOG_RANGE, _LOG_RANGE)
        both = pursue(targets(level), _mean(targets(level) - log_rates, pull, active))
    else:
        fair = (before.slopes + log_priorities - log_rates) / 2
        both = jnp.stack([log_priorities if goal.objective == SUM_RATE else fair] * 2)
        both = jnp.where(goal.counted, both, _LOG_NOTHING)
        if log_caps is not None:
            both = jnp.minimum(both, pursue(log_caps))
        if goal.floors is not None:
            common = _mean(jnp.where(goal.floored, log_floors - log_rates, 0), pull, active)
            raised = jnp.maximum(both, pursue(log_floors, jnp.maximum(common, 0)))
            both = jnp.where(goal.floored, raised, both)
    slopes, log_weights = both
    top = largest(jnp.where(active, log_weights, lax.stop_gradient(log_weights).min()).ravel())
    weights = jnp.where(active, jnp.exp(jnp.clip(log_weights - top, -_LOG_RANGE, 0)), 0)
    gap = _gap(goal, reading.rates, before.weights, weights, level)
    return Steering(weights, jnp.maximum(slopes, top - _LOG_RANGE), level, gap)


def needs(goal: Goal, rates: Array) -> Needs:
    far = jnp.full_like(rates, -2 * _LOG_NOTHING)
    floors = -far if goal.floors is None else jnp.where(goal.floored, log(goal.floors), -far)
    caps = far if goal.caps is None else log(jnp.minimum(goal.caps, 1 / NO_RATE))
    if goal.objective == MAX_MIN:
        level = _mean(log(rates) - log(goal.priorities), jnp.zeros_like(rates), goal.counted)
        fair = jnp.maximum(jnp.minimum(log(goal.priorities) + level, caps), floors)
        floors, caps = jnp.where(goal.counted, fair, floors), jnp.where(goal.counted, fair, caps)
    kinds = (goal.objective == name for name in (objectives.PROPORTIONAL_FAIR, MAX_MIN))
    return Needs(floors - log(rates), caps - log(rates), *(jnp.full_like(rates, x) for x in kinds))


def _gains_and_damping(reading: Reading) -> tuple[Array, Array]:
    """Both follow the SINR: a strong user's rate answers less to its weight, and more slowly."""
    heard = reading.rates > 1e-6
    sinr, benefit, mobility, nats = (
        jnp.where(heard, x, 1)
        for x in (reading.sinr, reading.benefit, reading.mobility, reading.rates * jnp.log(2.0))
    )
    softness = mobility / benefit  # 1 / (1 + SINR) for one stream
    gains = jnp.minimum(nats / (2 * benefit) * softness**-0.25, _MOST_GAIN)
    # The marginal cost of the user's power over its benefit, as the last step saw them.
    imbalance = log(1 - jnp.where(heard, reading.growth, 0) / sinr / softness)
    imbalance = jnp.clip(imbalance, -_MOST_IMBALANCE, _MOST_IMBALANCE)
    return gains, jnp.minimum(jnp.sqrt(softness), _MOST_DAMPING) * imbalance


def _gap(goal: Goal, rates: Array, old: Array, new: Array, level: Array) -> Array:
    now = objectives.score(goal, rates)
    moved = (abs(new - old) * rates).sum() / jnp.maximum((new * rates).sum(), NO_RATE)
    if goal.objective == MAX_MIN:
        bound = objectives.score(goal, goal.priorities * jnp.exp(level)).utility
        moved = jnp.maximum(moved, (bound - now.utility) / jnp.maximum(bound, NO_RATE))
    return jnp.where(now.attained < 1, jnp.inf, moved)


def _mean(values: Array, log_weights: Array, among: Array) -> Array:
    least = lax.stop_gradient(log_weights).min() + _LOG_NOTHING
    shares = jax.nn.softmax(jnp.where(among, log_weights, least), axis=(0, 1))
    return jnp.where(among, shares * values, 0).sum()
