"""The Lagrange multipliers of floors, caps and max-min, found from the beams alone.

Let z be the rate that counts for a user: min(R, cap), or under max-min its weight times the common
level. The constraints are z <= R, z <= cap, floor <= R and the power limits. Their multipliers are
the non-negative numbers that fit the KKT conditions best, by least squares:

    the Lagrangian has no gradient in the beams, and none in z;
    each multiplier times its constraint's slack is zero.

So any method's answer will do. Where floors are missed, the problem is max-min of R / floor.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.conditions import budgets, clusters
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.errors import InputError
from deepfp_jax.linalg import factorisations
from deepfp_jax.objectives.base import Goal, Objective, under_floor
from deepfp_jax.objectives.logs import or_one
from deepfp_jax.problem import Problem

_EXACT_ROW_WEIGHT = 100.0
_RIDGE = 20  # in units of rounding
_MOST_ENTRIES = 2**26  # of the constraints' Jacobian


class Multipliers(NamedTuple):
    """Arrays are `[cell, user]`."""

    of_rates: Array
    of_floors: Array
    of_caps: Array
    of_weights: Array
    of_utility: Array  # 1, or 0 where a common level stands in for the utility

    def terms(self, goal: Goal) -> Array:
        """The part of the Lagrangian that holds the floors, the caps and max-min's weights."""
        total = -(self.of_weights * goal.weights).sum()
        if goal.min_rate is not None:
            total -= (self.of_floors * goal.min_rate).sum()
        if goal.max_rate is not None:
            total += (self.of_caps * jnp.where(self.of_caps > 0, goal.max_rate, 0)).sum()
        return total


def is_needed(objective: Objective, bounds: Goal | Problem) -> bool:
    """Otherwise the rates' multipliers are the utility's slopes."""
    return objective.equalises or bounds.min_rate is not None or bounds.max_rate is not None


def multipliers(
    network: Network,
    goal: Goal,
    point: Point,
    rate_changes: Callable[[Network, Point, Beams], Array],
    in_rates: Array,
    in_beams: Array,
) -> Multipliers:
    """`in_rates` and `in_beams` are the utility's gradients."""
    rates = updates.user_rates(network, point)
    floors = jnp.where(goal.floored, 0 if goal.min_rate is None else goal.min_rate, 0 * rates)
    caps = jnp.full_like(rates, jnp.inf) if goal.max_rate is None else goal.max_rate
    misses = under_floor(rates, floors).any()
    has_level = misses | goal.objective.equalises
    shares = jnp.where(misses, floors, goal.weights * goal.counted)
    level = jnp.where(shares > 0, jnp.minimum(rates, caps) / or_one(shares), jnp.inf).min()
    level = jnp.where(shares.any(), level, 0)
    earned = jnp.where(has_level, level * shares, jnp.minimum(rates, caps))
    is_counted = jnp.where(has_level, shares, in_rates) > 0

    def spent(beams: Beams) -> Array:
        antennas = budgets.antenna_power(beams)
        stations = clusters.total(network.clusters, antennas, 1).sum(-1)
        if goal.antenna_power is None:
            return stations
        return jnp.append(stations, budgets.spent(beams, goal.antenna_power, network.clusters))

    def constraints(beams: Beams) -> Array:
        return jnp.append(rate_changes(network, point, beams), -spent(beams))

    powers, users = spent(point.beams), rates.size
    if (users + len(powers)) * point.beams.size > _MOST_ENTRIES:
        raise InputError(
            f"with max-min, floors or caps, optimum ties all {users} users together, which is too "
            "many; split the network, or use the sum rate or proportional fairness"
        )
    limits = jnp.ones_like(powers)
    if goal.antenna_power is not None:
        limits = limits.at[-goal.antenna_power.size :].set(goal.antenna_power.ravel())
    gradients = jnp.append(jax.jacrev(constraints)(point.beams), ~misses * in_beams[None], 0)
    products = _products(network, point, gradients)

    # The unknowns: of z <= R, of z <= cap and of floor <= R for each user, and then of the powers.
    has_cap = is_counted & jnp.isfinite(caps)
    is_free = [is_counted, has_cap, goal.floored & ~misses, limits > 0]
    slacks = [rates - earned, jnp.where(has_cap, caps - earned, 0), rates - floors, limits - powers]
    owner = jnp.append(jnp.tile(jnp.arange(users), 3), users + jnp.arange(len(powers)))
    kind = jnp.minimum(jnp.arange(len(owner)) // users, 3)
    matrix = jnp.where((kind != 1) & (kind != 1)[:, None], products[owner][:, owner], 0)
    wanted = jnp.where(kind != 1, -products[owner, -1], 0)
    # No gradient in z: the first two add up to the utility's slope, or to 1 over the shares.
    scale = or_one(shares.max())
    by_user = ((owner == jnp.arange(users)[:, None]) & (kind < 2)).astype(rates.dtype)
    rows = jnp.append(~has_level * by_user, has_level * shares.reshape(1, -1) / scale @ by_user, 0)
    targets = jnp.append(~has_level * in_rates, has_level / scale)
    matrix += _EXACT_ROW_WEIGHT * rows.T @ rows + jnp.diag(_joined(slacks) ** 2)
    found = _non_negative(matrix, wanted + _EXACT_ROW_WEIGHT * targets @ rows, _joined(is_free))
    of_earned, of_caps, of_floors = found[: 3 * users].reshape(3, *rates.shape)

    both = of_earned + of_caps  # That condition is then met exactly.
    common = jnp.where(has_level, 1 / or_one((both * shares).sum()), 1)
    each = jnp.where(has_level, common, in_rates / or_one(both))
    of_shares = has_level * both * each * level
    return Multipliers(
        of_rates=of_earned * each + of_floors * common,
        of_floors=jnp.where(misses, of_shares, of_floors * common),
        of_caps=of_caps * each,
        of_weights=~misses * of_shares,
        of_utility=(~has_level).astype(rates.dtype),
    )


def _products(network: Network, point: Point, gradients: Array) -> Array:
    """The inner products of gradients `[n, cell, user, stream, tx]` in the beams.

    They are measured through WMMSE's (eta I + L)^-1, or an imperfect null would outweigh all
    else. That hides each user's own power at high SINR, so the slopes in it are added.
    """
    count, (cells, *_, tx) = len(gradients), point.beams.shape
    if network.antenna_power is not None:
        gradients *= (clusters.spread(network.clusters, network.antenna_power) > 0)[:, None, None]
    alike = updates.reweighted(network, jnp.ones_like(updates.user_weights(network)))
    eta = inverses.closed_form_multiplier(alike, point) / or_one(updates.cell_power(point.beams))
    matrix = updates.update_l(alike, point)
    rows = jnp.conj(gradients).swapaxes(0, 1).reshape(cells, -1, tx)
    divided = factorisations.divide_by_shifted(rows, matrix, or_one(eta))
    left, right = (x.reshape(cells, count, -1) for x in (rows, divided))
    in_powers = (gradients * point.beams).real.sum((-2, -1)).reshape(count, -1)
    return (jnp.einsum("cik,cjk->ij", left.conj(), right).real + in_powers @ in_powers.T) / 4


def _non_negative(matrix: Array, wanted: Array, is_free: Array) -> Array:
    """Solves `matrix` x = `wanted` for the free unknowns, and fixes negative ones at zero."""
    scales = lax.rsqrt(or_one(jnp.diag(matrix)))
    ridge = _RIDGE * jnp.finfo(matrix.dtype).eps

    def solved(is_free: Array) -> Array:
        kept = scales * is_free
        square = kept[:, None] * matrix * kept + jnp.diag(ridge + ~is_free).astype(matrix.dtype)
        return kept * factorisations.solve(square, kept * wanted)

    return lax.while_loop(lambda x: (x < 0).any(), lambda x: solved(x > 0), solved(is_free))


def _joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
