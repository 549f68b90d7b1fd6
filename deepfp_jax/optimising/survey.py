"""What a round learns of its first point: how good that is, and the lie of the land around it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.optimising import metric, scales
from deepfp_jax.optimising.metric import Metric
from deepfp_jax.optimising.scales import Evaluate
from deepfp_jax.optimising.signals import Sent, Signals, Unknowns

ALLOWED = 1e-3  # the violation of a constraint that holds
_FADING = 0.3  # A constraint that has just let go still shapes the next round.
_PREFERENCE = 2e-3  # for a stationary point, as a share of the objective's size
_SLACK_SHARE = (
    0.1  # A multiplier times its slack overstates the gain, until the multiplier is right.
)
_MOST_REACH = 3


@dataclasses.dataclass(frozen=True)
class Task:
    """The budgets and the antenna limits are its first constraints."""

    signals: Signals
    evaluate: Evaluate
    tol: Array
    allowance: Array | float = 0.0  # for each constraint

    def __call__(self, sent: Sent) -> tuple[Array, Array]:
        """The objective, and the amount by which each constraint is broken."""
        values, used = self.evaluate(sent), self.signals.shares_used(sent.spent)
        return values.objective, jnp.concatenate([used - 1, scales.excess(values) - self.allowance])

    @property
    def budgets(self) -> int:
        return len(jax.eval_shape(self.signals.shares_used, self.signals.live))


class Found(NamedTuple):
    unknowns: Unknowns
    rates: Array
    value: Array
    violation: Array
    is_stationary: Array
    worth: Array  # the value, less what violations have bought

    @classmethod
    def nothing(cls, unknowns: Unknowns) -> "Found":
        """Any point with a finite value beats this."""
        nan = jnp.array(jnp.nan)
        return cls(unknowns, jnp.zeros(unknowns.beams.shape[:2]), nan, nan, jnp.array(False), nan)

    def beats(self, other: "Found") -> Array:
        """Constraints come first."""
        is_feasible = jnp.maximum(self.violation, other.violation) <= ALLOWED
        is_closer = self.violation <= other.violation
        is_better = jnp.where(is_feasible, self.worth >= other.worth, is_closer)
        return jnp.isfinite(self.value) & (is_better | ~jnp.isfinite(other.value))


class Duals(NamedTuple):
    """One of each for every constraint."""

    multipliers: Array
    prices: Array  # the recent multipliers, for the metric
    ranges: Array  # the square of what the constraint changes by in a step of length 1


class Survey(NamedTuple):
    task: Task  # with the allowance at this point
    found: Found
    duals: Duals
    metric: Metric
    excess: Array
    jacobian: Array  # of the constraints, in the metric's coordinates
    size: Array  # of the objective
    whole: Array  # that size, plus the price of the violations
    remains: Array  # the gain that is left, over that size


def survey(task: Task, at: Unknowns, before: Duals, is_first: Array) -> Survey:
    signals, count = task.signals, len(before.multipliers)
    sent, ahead = jax.linearize(signals.sent, at)
    sizes = scales.scales(task.evaluate, sent)
    task = dataclasses.replace(task, allowance=sizes.allowance)
    (value, excess), changes = jax.linearize(task, sent)
    back = jax.linear_transpose(lambda move: changes(ahead(move)), at)
    size = jnp.where(sizes.objective > 0, sizes.objective, 1)

    (uphill,) = back((jnp.ones(()), jnp.zeros(count)))
    first = jnp.zeros(count).at[: len(sent.spent)].set(_budget_prices(signals, at, uphill))
    multipliers = jnp.where(is_first, first, before.multipliers)
    # A price that outlived its slack would stiffen the metric, and so hide the gain that is left.
    prices = jnp.maximum(multipliers, jnp.minimum(_FADING * before.prices, size / abs(excess)))
    bought = multipliers @ jnp.maximum(excess, 0)
    whole = size + bought

    def lagrangian(sent: Sent) -> Array:
        value, excess = task(sent)
        return prices @ excess - value

    shape = metric.around(signals, lagrangian, at, sent, whole, sizes.variables)

    def slope_of(weights: Array) -> Array:
        (slope,) = back((weights[0], weights[1:]))
        return jax.linear_transpose(shape.move, jnp.zeros(shape.length))(slope)[0]

    slopes = metric.in_batches(slope_of, np.eye(1 + count), shape.length)
    gradient, jacobian = multipliers @ slopes[1:] - slopes[0], slopes[1:]
    reach = _MOST_REACH * jnp.concatenate([jnp.ones(task.budgets), sizes.reach])
    ranges = jnp.minimum((jacobian**2).sum(-1), reach**2) + excess**2
    ranges = jnp.maximum(ranges, _FADING * before.ranges * (excess < 0))

    remains = (gradient @ gradient / (2 * whole) + _SLACK_SHARE * multipliers @ abs(excess)) / size
    violation, is_stationary = sizes.violation.max(initial=0), remains <= task.tol
    value = jnp.where(jnp.isfinite(value + violation + remains), value, jnp.nan)
    worth = value - 2 * bought + _PREFERENCE * size * is_stationary
    found = Found(at, sent.rates, value, violation, is_stationary, worth)
    duals = Duals(multipliers, prices, ranges)
    return Survey(task, found, duals, shape, excess, jacobian, size, whole, remains)


def _budget_prices(signals: Signals, at: Unknowns, uphill: Unknowns) -> Array:
    """What the objective gains by each station's power, if that is used up."""
    direction = jax.tree.map(jnp.conj, uphill)
    spent, gains = jax.jvp(lambda x: signals.sent(x).spent, (at,), (direction,))
    return jnp.where(spent.sum(-1) > 0.99, jnp.maximum(gains.sum(-1), 0) / 4, 0)
