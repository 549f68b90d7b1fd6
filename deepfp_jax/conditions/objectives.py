"""What is asked of the rates: an objective, floors and caps. `steering` pursues it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.solution import Values

NAMES = SUM_RATE, PROPORTIONAL_FAIR, MAX_MIN = ("sum-rate", "proportional-fair", "max-min")
FLOOR_TOLERANCE = 1e-3
NO_RATE = 1e-15
_SOFT_MIN_SHARPNESS = 40
_TRAINED_MARGIN = 0.03


class Goal(NamedTuple):
    """All arrays are `[cell, user]`."""

    objective: str
    priorities: Array
    reachable: Array
    floors: Array | None
    caps: Array | None

    @property
    def is_plain(self) -> bool:
        return self.objective == SUM_RATE and self.floors is None and self.caps is None

    @property
    def counted(self) -> Array:
        """The users in the objective."""
        return self.reachable & (self.priorities > 0)

    @property
    def floored(self) -> Array:
        """The users whose floor is pursued. It needs no priority."""
        return self.reachable & (self.floors is not None and self.floors > 0)


class Score(NamedTuple):
    """Floors come first, and then the utility."""

    attained: Array  # the least share of its floor that a user has, and 1 once all are met
    utility: Array

    def at_least(self, other: "Score") -> Array:
        tied = (self.attained == other.attained) & (self.utility >= other.utility)
        return (self.attained > other.attained) | tied


def score(goal: Goal, rates: Array) -> Score:
    """The utility is a rate: the weighted sum, the weighted geometric mean, or the least R / w."""
    attained = jnp.ones((), rates.dtype)
    if goal.floors is not None:
        least = jnp.where(goal.floored, rates / _or_one(goal.floors), 1).min()
        attained = jnp.where(least >= 1 - FLOOR_TOLERANCE / 2, 1, least)
    earned = rates if goal.caps is None else jnp.minimum(rates, goal.caps)
    if goal.objective == SUM_RATE:
        return Score(attained, (goal.priorities * earned).sum())
    priorities = jnp.where(goal.counted, goal.priorities, 0)
    if goal.objective == PROPORTIONAL_FAIR:
        utility = jnp.exp((priorities * log(earned)).sum() / _or_one(priorities.sum()))
    else:
        utility = jnp.where(goal.counted, earned / _or_one(priorities), jnp.inf).min()
    return Score(attained, jnp.where(goal.counted.any(), utility, 0))


def merit(goal: Goal, rates: Array) -> Array:
    """A score with a useful gradient, for training: the log utility, less what floors miss."""
    value = log(score(goal, rates).utility)
    if goal.objective == MAX_MIN:
        levels = log(jnp.clip(rates, max=goal.caps)) - log(goal.priorities)
        levels = jnp.where(goal.counted, levels, -log(0 * levels))
        value = -jax.nn.logsumexp(-_SOFT_MIN_SHARPNESS * levels) / _SOFT_MIN_SHARPNESS
    if goal.floors is None:
        return value
    short = jax.nn.relu(log(goal.floors) + _TRAINED_MARGIN - log(rates))
    return value - jnp.where(goal.floored, short, 0).sum()


def misses_a_floor(goal: Goal, rates: Array) -> Array:
    if goal.floors is None:
        return jnp.bool_(False)
    return jnp.any(under_floor(rates, goal.floors))


def under_floor(rates: Values, floors: Values) -> Values:
    return rates < floors * (1 - FLOOR_TOLERANCE)


def log(values: Array) -> Array:
    return jnp.log(jnp.maximum(values, NO_RATE))


def _or_one(values: Array) -> Array:
    return jnp.where(values > 0, values, 1)
