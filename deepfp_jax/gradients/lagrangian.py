"""The Lagrangian of one solved problem, at power = noise = 1.

By the envelope theorem, the optimal value has the Lagrangian's gradient in the problem's data, with
the beams and the multipliers held fixed. The beams are in units of the root of the budget, so the
budgets need no term: they act through the channels.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.conditions import budgets, clusters
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.gradients import kkt
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.objectives.base import Goal, Objective
from deepfp_jax.objectives.logs import or_one


def lagrangian_and_value(objective: Objective, instance: Instance) -> tuple[Array, Array]:
    """At the beams in `instance.start`. Of the first, only the gradient has a meaning."""
    network, held = instance.network(), lax.stop_gradient(instance)
    goal, fixed = instance.goal(objective, network), held.network()
    point = updates.receive(fixed, held.given(fixed))
    rates = updates.user_rates(fixed, point)
    earned = lax.stop_gradient(goal.earned(rates))

    def utility(goal: Goal, earned: Array, beams: Beams) -> Array:
        if goal.antenna_cost is not None:
            return -(goal.antenna_cost * budgets.antenna_power(beams)).sum()
        return jnp.where(goal.counted.any(), objective.as_stated(goal, earned), 0)

    fixed_goal = held.goal(objective, fixed)
    value, slopes = jax.value_and_grad(utility, (1, 2))(fixed_goal, earned, point.beams)
    if kkt.is_needed(objective, goal):
        found = kkt.multipliers(fixed, fixed_goal, point, updates.rate_changes, *slopes)
        prices, counts, rest = found.of_rates, found.of_utility, found.terms(goal)
    else:
        prices, counts, rest = slopes[0], jnp.ones_like(value), jnp.zeros_like(value)

    def lagrangian(network: Network, goal: Goal, beams: Beams) -> Array:
        changes = updates.rate_changes(network, point, beams)
        return counts * utility(goal, earned, beams) + (prices * changes).sum()

    total = lagrangian(network, goal, point.beams) + rest
    if goal.antenna_power is not None:
        at_fixed = functools.partial(lagrangian, fixed, fixed_goal)
        total += (_limit_prices(fixed, point.beams, at_fixed) * goal.antenna_power).sum()
    sign = -1 if objective.saves_power else 1
    return sign * total, sign * value


def _limit_prices(network: Network, beams: Beams, lagrangian: Callable[[Beams], Array]) -> Array:
    """The multipliers of the antenna limits: what each antenna's power earns beyond the budget's.

    The budget goes to the antennas that earn most, and its multiplier is what the last one earns.
    """
    limits = cast(Array, network.antenna_power)

    def at_powers(factors: Array) -> Array:
        amplitudes = clusters.spread(network.clusters, jnp.sqrt(factors))
        return lagrangian(budgets.per_antenna(beams, amplitudes))

    spent = budgets.spent(beams, limits, network.clusters)
    earns = jax.grad(at_powers)(jnp.ones_like(limits)) / or_one(spent)
    order = jnp.argsort(-earns)
    falling, room = (jnp.take_along_axis(x, order, -1) for x in (earns, limits))
    of_budget = jnp.where(room.cumsum(-1) > 1 + 1e-5, jnp.maximum(falling, 0), 0).max(-1)
    return jnp.maximum(earns - of_budget[:, None], 0) * spent / or_one(limits)
