"""What an objective consists of, and how rates are judged under floors and caps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.inputs import fields
from deepfp_jax.objectives.feedback import Feedback
from deepfp_jax.objectives.logs import NO_RATE as NO_RATE  # Users' objectives import it from here.
from deepfp_jax.objectives.logs import log, or_one
from deepfp_jax.solution import Values

FLOOR_TOLERANCE = 1e-3
_ROUNDING = 2e-5  # An answer ranks as one that meets its floors if it is this near.
_TRAINED_MARGIN = 0.03


class Objective:
    """A utility of the users' rates. A subclass needs only `value`.

    Every method maximises a weighted sum rate. Between its steps, the objective changes those
    weights. Arrays are `[cell, user]`.

    Attributes:
      title: heads the objective's column in the table of `deepfp evaluate`.
      has_fixed_weights: without floors and caps, the weights never change.
      equalises: it is min R / w, which has no slope. `duality` treats it as a bound on each rate.
      saves_power: the floors alone decide the rates, and answers rank by their total power.
      features: what `deepfp-plus` is told of it: (proportional fairness, max-min).
    """

    title = "Objective"
    has_fixed_weights = False
    equalises = False
    saves_power = False
    features = (0, 0)

    def value(self, goal: "Goal", rates: Array) -> Array:
        """The utility, as a positive number that grows with the rates of `goal.counted`."""
        raise NotImplementedError

    def as_stated(self, goal: "Goal", rates: Array) -> Array:
        """What `optimum` returns: `value`, or the usual formula that grows with it."""
        return self.value(goal, rates)

    def smooth_log_value(self, goal: "Goal", rates: Array) -> Array:
        """log `value`, or a stand-in that has a gradient in every rate. Training maximises it."""
        return log(self.value(goal, rates))

    def first_log_weights(self, goal: "Goal") -> Array:
        return jnp.where(goal.counted, log(goal.weights), 0)

    def log_weights(self, goal: "Goal", last: Array, rates: Array) -> Array:
        """The next log weights, were there no floors and caps.

        At an optimum a weight is the slope dU/dR of the utility. A full step to that slope would
        oscillate, so the weight moves half the way: w <- sqrt(w dU/dR).
        """
        slopes = jax.grad(lambda rates: self.value(goal, rates))(jnp.maximum(rates, 1e-6))
        return (last + log(slopes / or_one(slopes.max()))) / 2

    def update(self, goal: "Goal", feedback: Feedback) -> tuple[Array, Array]:
        """The next weights in the form of `Feedback.pursue`, and the next common level."""
        wanted = self.log_weights(goal, feedback.last.integral, feedback.rates)
        return feedback.within_bounds(wanted), feedback.last.level

    def log_targets(
        self, goal: "Goal", rates: Array, floors: Array, caps: Array
    ) -> tuple[Array, Array]:
        """The range in which each log rate should end, given the log floors and caps."""
        return floors, caps

    def shortfall(self, goal: "Goal", rates: Array, level: Array) -> Array | float:
        """A share of the value that is known to be missing. Convergence needs it below `tol`."""
        return 0.0


@fields.with_more
class Goal(NamedTuple):
    """An objective with the problem's fields. Arrays are `[cell, user]`."""

    objective: Objective
    reachable: Array  # who has a channel from an antenna that may send
    weights: Array
    min_rate: Array | None = None
    max_rate: Array | None = None
    antenna_power: Array | None = None  # [bs, tx]
    power_cost: Array | None = None  # [bs]: what its whole budget adds to the total power
    antenna_cost: Array | None = None  # [cell, tx]: `power_cost` for each antenna of each cell
    more: dict[str, Array] | None = None  # the other fields, which also read under their names

    @property
    def is_plain(self) -> bool:
        """Whether this is a weighted sum rate, whose weights never change."""
        return self.objective.has_fixed_weights and self.min_rate is None and self.max_rate is None

    @property
    def counted(self) -> Array:
        """The users in the objective: those with a channel and a weight."""
        return self.reachable & (self.weights > 0)

    @property
    def floored(self) -> Array:
        """The users whose floor is pursued. They need no weight."""
        return self.reachable & (self.min_rate is not None and self.min_rate > 0)

    @property
    def owed(self) -> Array:
        """The users who must get a rate: those with a floor, and under a fair objective all."""
        return self.floored | (self.counted & (not self.objective.has_fixed_weights))

    def earned(self, rates: Array) -> Array:
        """The rates up to their caps."""
        return rates if self.max_rate is None else jnp.minimum(rates, self.max_rate)


class Score(NamedTuple):
    """Ranks answers: first by how far they meet the floors, and then by their utility."""

    attained: Array  # min R / min_rate over the users, and 1 once all floors are met
    utility: Array

    def at_least(self, other: "Score") -> Array:
        tied = (self.attained == other.attained) & (self.utility >= other.utility)
        return (self.attained > other.attained) | tied


def score(goal: Goal, rates: Array, power: Array | None = None) -> Score:
    """How well these rates meet the goal. If no user counts, the utility is zero.

    An objective that saves power needs the total `power` too.
    """
    attained = jnp.ones((), rates.dtype)
    if goal.min_rate is not None:
        least = jnp.where(goal.floored, rates / or_one(goal.min_rate), 1).min()
        attained = jnp.where(least >= 1 - _ROUNDING, 1, least)
    if power is not None:
        return Score(attained, -power)
    utility = goal.objective.value(goal, goal.earned(rates))
    return Score(attained, jnp.where(goal.counted.any(), utility, 0))


def merit(goal: Goal, rates: Array) -> Array:
    """What training maximises: log U - sum max(0, log(min_rate / R) + margin)."""
    value = goal.objective.smooth_log_value(goal, goal.earned(rates))
    if goal.min_rate is None:
        return value
    short = jax.nn.relu(log(goal.min_rate) + _TRAINED_MARGIN - log(rates))
    return value - jnp.where(goal.floored, short, 0).sum()


def under_floor(rates: Values, min_rate: "Values | float") -> Values:
    """Which users miss their floor by more than `FLOOR_TOLERANCE`."""
    return rates < min_rate * (1 - FLOOR_TOLERANCE)
