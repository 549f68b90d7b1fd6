"""The parts of a `deepfp-plus` layer that have no trained weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.deepfp_plus.features import Gains
from deepfp_jax.conditions import links, subbands
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import scaled

_DUPLICATE_DISTANCE = 1e-5
_DUPLICATE_HANDICAP = 0.02


class Solved(NamedTuple):
    """Per stream, with b its row of B."""

    beams: Beams
    leverage: Array  # b (eta I + L)^-1 b^H; in a subband, of the rows merged as in Lambda
    breadth: Array  # the sum of the rows' own leverages: the dimensions that the stream takes up
    hat: Array  # [cell, own, own]: b (eta I + L)^-1 b'^H, whose diagonal is the leverage


Solve = Callable[[Network, Point, PerCell, Array, Array, Array | None], Solved]


class Memory(NamedTuple):
    state: Array  # the network's, per stream
    previous: Beams  # at full power
    handicap: Array  # a factor on each user's amplitude, for one layer
    prices: Array | None
    offsets: Array  # under a goal, what the layers have added to each user's log weight
    gains: Gains | None  # None under joint transmission, where the prices change them


def solve(
    network: Network,
    point: Point,
    eta: PerCell,
    inside: Array,
    outside: Array,
    prices: Array | None = None,
) -> Solved:
    """The update V = (eta I + L)^-1 Lambda of (11), with a learned emphasis on each stream in L.

    A stream's row of B is scaled by exp(inside) at its own station, and by exp(outside) at the
    others.
    """
    cells, shares = len(point.beams), network.shares
    inside, outside = (subbands.repeated(x, shares) for x in (inside, outside))
    at_home = links.is_own(network.links, cells)[..., None]
    emphasis = jnp.where(at_home, jnp.exp(inside)[:, :, None], jnp.exp(outside)[:, :, None])
    factor = updates.compact_l_factor(network, point, emphasis)
    if prices is None or network.antenna_power is None:
        shift = updates.shifted(network, point, eta)
        rows = inverses.regularised_rows(factor, inverses.own_indices(factor), shift)
    else:
        factor = dual_ascent.on_live_antennas(network, factor)
        eta = jnp.where(eta > jnp.finfo(eta.dtype).tiny ** 0.5, eta, 1)  # A cell serves nobody.
        load = updates.shifted(network, point, 0 * eta)
        rows = dual_ascent.priced_rows(
            factor, dual_ascent.per_antenna(network, load[:, None] + eta[:, None] * prices)
        )
    rows, own = (x.reshape(*inside.shape, -1) for x in (rows, updates.own_rows(factor)))
    leverage = breadth = subbands.total(linalg.inner(rows, own, -1), shares)
    merged = rows
    if shares is not None:
        sizes = subbands.shared_out(jnp.ones_like(leverage[..., 0]), shares)[..., None]
        sizes *= 1 + point.sinr
        parts = sizes / subbands.repeated(subbands.total(sizes, shares), shares)
        parts = (parts * linalg.inverse_sqrt(parts))[..., None]
        merged, own = (subbands.total(scaled(x, parts), shares) for x in (rows, own))
        leverage = linalg.inner(merged, own, -1)
    beams = updates.rows_to_lambda(
        network, point, scaled(rows, jnp.exp(inside)[..., None]).reshape(cells, -1, rows.shape[-1])
    )
    merged, own = (x.reshape(cells, -1, x.shape[-1]) for x in (merged, own))
    return Solved(beams, leverage, breadth, linalg.times_adjoint(merged, own))


def duplicate_handicap(network: Network) -> Array:
    """A factor on each user's amplitude that holds back all but one of a cell's identical users.

    A rule that treats users alike could never separate them.
    """
    weights = updates.user_weights(network)
    rows = network.serving.reshape(*weights.shape, -1)
    products = linalg.row_gram(rows).real
    sizes = jnp.diagonal(products, axis1=1, axis2=2)
    both = sizes[:, :, None] + sizes[:, None]
    identical = both - 2 * products < _DUPLICATE_DISTANCE * both
    mine, theirs = weights[:, :, None], weights[:, None]
    earlier = jnp.tri(rows.shape[1], k=-1, dtype=bool)
    outranked = identical & ((theirs > mine) | ((theirs == mine) & earlier))
    return jnp.where(outranked.any(-1, keepdims=True), _DUPLICATE_HANDICAP, 1).astype(weights.dtype)
