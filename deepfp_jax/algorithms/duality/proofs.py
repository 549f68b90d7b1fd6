"""What weak duality proves for one-antenna users: that an answer is optimal, or that none exists.

Take any uplink whose powers sum to what the downlink's limits are worth at their prices. Then no
downlink within those limits gives every user more than that uplink does with MMSE filters.

A true uplink needs no dual. Powers at which no user exceeds its target lie below the least that
meet all targets (Yates, IEEE J. Sel. Areas Commun., 1995).
"""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.algorithms.duality.newton import Memory, steered
from deepfp_jax.algorithms.duality.optimality import FLOOR_MARGIN, Equations
from deepfp_jax.conditions import budgets
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Network, Point
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import FLOOR_TOLERANCE, Goal, score

_PROVED_WITHIN = 10 ** (0.03 / 10)  # of the SINRs, or of the total power
_WORTH_PROVING = 1e-3  # A proof costs a part of a step, and would fail at a larger estimate.
_ROUNDING = 1e-4  # of a rate, which a proof must clear


def gap(network: Network, point: Point, memory: Memory) -> Array:
    """The share of the objective that remains, as the last step estimates it.

    That can be far too low where interference hides the noise. So in a convex problem the gap
    stays infinite until the answer is proved to be near the optimum.
    """
    point, memory = lax.stop_gradient((point, memory))
    equations, rates = Equations(network, memory.beams), updates.user_rates(network, point)
    estimate = jnp.maximum(memory.gap, equations.shortfall(memory.at, rates.ravel()))
    if not _has_proof(network):
        return estimate
    is_near = estimate <= _WORTH_PROVING
    proved = lax.cond(
        anywhere(is_near), lambda: _is_optimal(network, point, memory, rates), lambda: False
    )
    return jnp.where(is_near & proved, estimate, jnp.inf)


def rules_out_floors(network: Network, point: Point, memory: Memory) -> Array:
    """Whether no beams meet the floors."""
    goal, equations = cast(Goal, network.goal), Equations(network, memory.beams)
    cut_off = (~goal.reachable & (cast(Array, goal.min_rate) > 0)).any()
    if not _has_proof(network):
        return cut_off
    rates = jnp.log1p(_uplink_sinr(network, point, memory, None)) / jnp.log(2.0)
    missed = (rates > 0) & (rates < cast(Array, equations.floors) * (1 - _ROUNDING))
    return cut_off | (equations.floored.any() & (missed | ~equations.floored).all())


def _has_proof(network: Network) -> bool:
    objective = cast(Goal, network.goal).objective
    has_one_path = network.channels.shape[-1 if network.listeners else -2] == 1
    return (
        has_one_path and network.shares is None and (objective.equalises or objective.saves_power)
    )


def _is_optimal(network: Network, point: Point, memory: Memory, rates: Array) -> Array:
    """Whether no beams meet the floors with less power, or give all users more under max-min."""
    goal = cast(Goal, network.goal)
    floors = jnp.zeros_like(rates) if goal.min_rate is None else goal.min_rate
    attained, level = score(goal, rates)
    misses = attained < 1 - FLOOR_TOLERANCE
    if goal.antenna_cost is not None:
        less = (goal.antenna_cost * budgets.antenna_power(point.beams)).sum() / _PROVED_WITHIN
        # If the floors are missed, the power has no price: the limits alone must be the cause.
        at = memory.at._replace(weight=jnp.where(misses, -jnp.inf, cast(Array, memory.at.weight)))
        sinr = _uplink_sinr(network, point, memory._replace(at=at), less)
        return (sinr <= _sinr_for(floors * (1 + 2 * FLOOR_MARGIN))).all()
    targets = _PROVED_WITHIN * _sinr_for(jnp.maximum(floors, level * goal.weights))
    is_capped = goal.max_rate is not None and (
        level >= (1 - _ROUNDING) * goal.objective.value(goal, goal.max_rate)
    )
    is_best = (_uplink_sinr(network, point, memory, None) <= targets).all()
    return is_best | is_capped | misses  # The status tells of missed floors.


def _uplink_sinr(network: Network, point: Point, memory: Memory, power: Array | None) -> Array:
    """Of each user, within the limits and within any total `power`."""
    if network.listeners is not None:
        powers = updates.cell_power(point.beams)
        factor = linalg.reciprocal(powers.max())
        if power is not None:
            is_priced = jnp.isfinite(cast(Array, memory.at.weight))
            factor = jnp.where(is_priced, 1 / _PROVED_WITHIN, factor)
        return updates.receive(network, linalg.scaled(point.beams, jnp.sqrt(factor))).sinr.ravel()
    equations = Equations(network, memory.beams)
    memory = memory._replace(at=equations.at_worth(memory.at, power))
    costs = steered(network, equations, point, memory)[1]
    return jnp.where(equations.is_on, costs.signal[:, 0] / costs.caused.sum(0), 0)


def _sinr_for(rates: Array) -> Array:
    return jnp.expm1(jnp.log(2.0) * rates.ravel())
