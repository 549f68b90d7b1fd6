"""The proportional-integral controller that leads a user's rate to a target by its weight.

One step moves a stream's log power by about 2 / (1 + SINR) times the excess of its log weight. So
the power integrates the error too, and a loop with two integrators oscillates. A damping term
prevents that: it pulls the weight towards the value at which the power would have stood still.

Where interference limits the rates, fixed weights are unstable: a user who hears less of it gets a
larger part in L, and so hears still less. After plain steps the weights cancel a share of that
drift, in place of the proportional term. Learned layers steer the powers by themselves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from deepfp_jax.objectives import logs
from deepfp_jax.objectives.logs import LOG_NOTHING, log

# From a search on simulated networks at 0 to 30 dB, where a wide range around them did as well.
_INTEGRAL_SHARE = 0.4
_MOST_GAIN = 4.0
_MOST_DAMPING = 0.4
_PUSH = (-1.0, 4.0)  # A starved user must come back quickly.
_MOST_IMBALANCE = 6.0
_DRIFT_SHARE, _DRIFT_MEMORY, _MOST_DRIFT, _GAIN_BESIDE_DRIFT = 0.45, 0.15, 3.0, 0.5


class Reading(NamedTuple):
    """Each user's state after a step. Sums run over the user's streams."""

    rates: Array
    sinr: Array  # sum SINR
    benefit: Array  # sum SINR / (1 + SINR), the slope of its rate in log power, in nats
    mobility: Array  # sum SINR / (1 + SINR)^2
    growth: Array  # sum SINR times the share by which the last step raised its amplitude
    drift: Array | None = None  # `convergence.drift`, after a plain step


class Controller(NamedTuple):
    """The state of the weight updates."""

    weights: Array  # of the next step, with a maximum of 1
    integral: Array  # the integral part of the log weights
    level: Array  # the log of an R / w that all users aim at, if the objective has one
    gap: Array  # the share of the utility that better weights would still add, as an estimate
    drift: Array  # of the last reading


class Bounds(NamedTuple):
    """Who counts in the objective, and the log rates that floors and caps ask for."""

    counted: Array
    floored: Array | None  # None without floors
    log_floors: Array
    log_caps: Array | None


class Feedback:
    """The controller after one step, as an objective uses it to choose the next weights."""

    def __init__(self, bounds: Bounds, last: Controller, reading: Reading) -> None:
        self._counted, self._floored, self.log_floors, self.log_caps = bounds
        self.last, self.rates = last, reading.rates
        self._log_rates, (self._gains, self._damping) = log(self.rates), _gains_and_damping(reading)
        self._integral_share = _INTEGRAL_SHARE
        if reading.drift is not None:
            self._gains, self._integral_share = _GAIN_BESIDE_DRIFT * self._gains, 1.0
            drift = reading.drift + _DRIFT_MEMORY * (last.drift - reading.drift)  # or it rings
            self._damping -= _DRIFT_SHARE * jnp.clip(drift, -_MOST_DRIFT, _MOST_DRIFT)

    def mean(self, values: Array) -> Array:
        """The mean over the users, each counted by its weighted rate."""
        active = self._counted if self._floored is None else self._counted | self._floored
        return logs.mean(values, self.last.integral + self._log_rates, active)

    def pursue(self, log_targets: Array, common: Array | float = 0.0) -> Array:
        """`[2, cell, user]`: the integral parts, and the log weights, that lead to these rates.

        `common` is a part of the error that all users share. It moves all weights alike.
        """
        push = jnp.clip(self._gains * (log_targets - self._log_rates - common) + common, *_PUSH)
        return self.last.integral + self._damping + jnp.stack([self._integral_share * push, push])

    def within_bounds(self, log_weights: Array) -> Array:
        """These log weights in the form of `pursue`, lowered at caps and raised at floors."""
        both = jnp.where(self._counted, jnp.stack([log_weights] * 2), LOG_NOTHING)
        if self.log_caps is not None:
            both = jnp.minimum(both, self.pursue(self.log_caps))
        if self._floored is None:
            return both
        common = self.mean(jnp.where(self._floored, self.log_floors - self._log_rates, 0))
        raised = jnp.maximum(both, self.pursue(self.log_floors, jnp.maximum(common, 0)))
        return jnp.where(self._floored, raised, both)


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
