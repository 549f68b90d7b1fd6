"""Pursues a goal by changing the weights of the weighted sum rate between steps.

At an optimum, a user's weight is the slope of the utility in its rate. The Lagrange multiplier of
a floor raises that weight, and the multiplier of a cap lowers it. A user with a target rate gets
its log weight from a proportional-integral controller on log(target / rate).

One step moves a stream's log power by about 2 / (1 + SINR) times the excess of its log weight. So
the power integrates the error too, and a loop with two integrators oscillates. A damping term
prevents that: it pulls the weight towards the value at which the power would have stood still.

Where interference limits the rates, fixed weights are unstable: a user who hears less of it gets a
larger part in L, and so hears still less. After plain steps the weights cancel a share of that
drift, in place of the proportional term. Learned layers steer the powers by themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.linalg import largest
from deepfp_jax.objectives.base import NO_RATE, Goal, log, score

# From a search on simulated networks at 0 to 30 dB, where a wide range around them did as well.
_INTEGRAL_SHARE = 0.4
_MOST_GAIN = 4.0
_MOST_DAMPING = 0.4
_PUSH = (-1.0, 4.0)  # A starved user must come back quickly.
_MOST_IMBALANCE = 6.0
_DRIFT_SHARE, _DRIFT_MEMORY, _MOST_DRIFT, _GAIN_BESIDE_DRIFT = 0.45, 0.15, 3.0, 0.5
# Floors are aimed at from above, so that iterates meet them long before they settle.
_FIRST_MARGIN, _STEPS_TO_HALVE_MARGIN = 0.02, 20
LOG_RANGE = 25.0
_LOG_NOTHING = -1e3


class Reading(NamedTuple):
    """Each user's state after a step. Sums run over the user's streams."""

    rates: Array
    sinr: Array  # sum SINR
    benefit: Array  # sum SINR / (1 + SINR), the slope of its rate in log power, in nats
    mobility: Array  # sum SINR / (1 + SINR)^2
    growth: Array  # sum SINR times the share by which the last step raised its amplitude
    drift: Array | None = None  # `convergence.drift`, after a plain step


class Targets(NamedTuple):
    """How far each user is from its target rates, for a method that also sets powers directly."""

    to_floor: Array  # log(lowest target / rate)
    to_cap: Array  # log(highest target / rate)
    proportional: Array  # These two are `Objective.features`.
    max_min: Array


class Controller(NamedTuple):
    """The state of the weight updates."""

    weights: Array  # of the next step, with a maximum of 1
    integral: Array  # the integral part of the log weights
    level: Array  # the log of an R / w that all users aim at, if the objective has one
    gap: Array  # the share of the utility that better weights would still add, as an estimate
    drift: Array  # of the last reading


class Feedback:
    """The controller after one step, as an objective uses it to choose the next weights."""

    def __init__(self, goal: Goal, last: Controller, reading: Reading, steps: Array) -> None:
        self.goal, self.last, self.rates = goal, last, reading.rates
        self._log_rates, (self._gains, self._damping) = log(self.rates), _gains_and_damping(reading)
        margin = _FIRST_MARGIN / (1 + steps.astype(self.rates.dtype) / _STEPS_TO_HALVE_MARGIN)
        self._integral_share = _INTEGRAL_SHARE
        if reading.drift is not None:
            self._gains, self._integral_share = _GAIN_BESIDE_DRIFT * self._gains, 1.0
            drift = reading.drift + _DRIFT_MEMORY * (last.drift - reading.drift)  # or it rings
            self._damping -= _DRIFT_SHARE * jnp.clip(drift, -_MOST_DRIFT, _MOST_DRIFT)
        self.log_floors = _log_floors(goal, margin, _LOG_NOTHING)
        self.log_caps = None if goal.max_rate is None else _log_caps(goal)

    def mean(self, values: Array) -> Array:
        """The mean over the users, each counted by its weighted rate."""
        active = self.goal.counted | self.goal.floored
        return _mean(values, self.last.integral + self._log_rates, active)

    def pursue(self, log_targets: Array, common: Array | float = 0.0) -> Array:
        """`[2, cell, user]`: the integral parts, and the log weights, that lead to these rates.

        `common` is a part of the error that all users share. It moves all weights alike.
        """
        push = jnp.clip(self._gains * (log_targets - self._log_rates - common) + common, *_PUSH)
        return self.last.integral + self._damping + jnp.stack([self._integral_share * push, push])

    def within_bounds(self, log_weights: Array) -> Array:
        """These log weights in the form of `pursue`, lowered at caps and raised at floors."""
        goal = self.goal
        both = jnp.where(goal.counted, jnp.stack([log_weights] * 2), _LOG_NOTHING)
        if self.log_caps is not None:
            both = jnp.minimum(both, self.pursue(self.log_caps))
        if goal.min_rate is None:
            return both
        common = self.mean(jnp.where(goal.floored, self.log_floors - self._log_rates, 0))
        raised = jnp.maximum(both, self.pursue(self.log_floors, jnp.maximum(common, 0)))
        return jnp.where(goal.floored, raised, both)


def start(goal: Goal, rates: Array) -> Controller:
    """The controller before its first update."""
    level, integral = mean_level(goal, rates), goal.objective.first_log_weights(goal)
    return Controller(goal.weights, integral, level, jnp.ones_like(level), jnp.zeros_like(rates))


def update(goal: Goal, last: Controller, reading: Reading, steps: Array) -> Controller:
    """The weights for the step that follows `steps` steps, and an estimate of how far off they are.

    That estimate is sum |w_new - w_old| R / sum w_new R, or the objective's own if it is larger.
    It is infinite while a floor is missed.
    """
    (integral, logs), level = goal.objective.update(goal, Feedback(goal, last, reading, steps))
    active, rates = goal.counted | goal.floored, reading.rates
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
    floors = _log_floors(goal, 0, 2 * _LOG_NOTHING)
    caps = jnp.full_like(rates, -2 * _LOG_NOTHING) if goal.max_rate is None else _log_caps(goal)
    floors, caps = goal.objective.log_targets(goal, rates, floors, caps)
    features = (jnp.full_like(rates, x) for x in goal.objective.features)
    return Targets(floors - log(rates), caps - log(rates), *features)


def mean_level(goal: Goal, rates: Array) -> Array:
    """The mean of log(R / w) over the users in the objective."""
    return _mean(log(rates) - log(goal.weights), jnp.zeros_like(rates), goal.counted)


def _log_floors(goal: Goal, margin: Array | float, otherwise: float) -> Array:
    if goal.min_rate is None:
        return jnp.full_like(goal.weights, otherwise)
    return jnp.where(goal.floored, log(goal.min_rate) + margin, otherwise)


def _log_caps(goal: Goal) -> Array:
    return log(jnp.minimum(goal.max_rate, 1 / NO_RATE))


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


def _mean(values: Array, log_weights: Array, among: Array) -> Array:
    least = lax.stop_gradient(log_weights).min() + _LOG_NOTHING
    shares = jax.nn.softmax(jnp.where(among, log_weights, least), axis=(0, 1))
    return jnp.where(among, shares * values, 0).sum()
