"""The dual uplink: the beams that Lagrange multipliers ask for, and what those beams cost.

With its receiver held fixed, a stream has a channel row h from each station. Give its SINR target a
multiplier lambda, and each antenna's power a price q. The beam that costs least is then

    v = c (diag(q) + sum over all streams of lambda h^H h)^-1 h^H,

the MMSE filter of an uplink in which the streams send with powers lambda, against noise q. In a
subband a stream has a row on each subcarrier, and its beam aims at a weighted sum of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from deepfp_jax import linalg
from deepfp_jax.conditions import clusters
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import contract, reciprocal, scaled

# `stream` counts the streams of all cells. A `part` has one price: a station, or one antenna.
Rows = Complex[Array, "bs stream subcarrier tx"]
PerRow = Float[Array, "stream subcarrier"]


class Costs(NamedTuple):
    """Powers that the beams cause, each times the multiplier of whoever bears it.

    Attributes:
      signal: `[stream, subcarrier]`, at the stream's own receiver.
      interference: `[stream, subcarrier]`, from all other streams.
      caused: `[stream + part, stream]`: by each stream, as interference and as transmit power.
      response: `[stream + part, stream + part]`: how far the row sums of `caused` fall per unit of
        each log multiplier, as the beams turn with their signals held fixed.
    """

    signal: Array
    interference: Array
    caused: Array
    response: Array


def rows(network: Network, point: Point) -> Rows:
    """The channel to each stream through its MMSE receiver, which is scaled to unit noise."""
    cells, users, streams, tx = point.beams.shape
    if network.channels.shape[-2] == 1 and network.listeners is None:
        found = jnp.moveaxis(network.channels, 2, 0)
    else:
        found = updates.through(network, linalg.unit(updates.update_y(point), -1))
    found = found.reshape(cells, cells * users, -1, streams, tx).swapaxes(2, 3)
    if network.antenna_power is not None:
        found = dual_ascent.on_live_antennas(network, found.reshape(cells, -1, tx))
    return found.reshape(cells, cells * users * streams, -1, tx)


def errors(network: Network, point: Point) -> Float[Array, "stream subcarrier bs"] | None:
    """The variance of the error in each of the `rows`, if it depends on the receivers."""
    if network.listeners is None or network.listeners.error is None:
        return None
    gains = network.listeners.gains(linalg.unit(updates.update_y(point), -1))
    found = (gains @ network.listeners.error.T).swapaxes(1, 2)
    return found.reshape(-1, *found.shape[2:])


def steer(
    network: Network, channels: Rows, beams: Beams, powers: PerRow, aims: PerRow, prices: Array
) -> tuple[Beams, Costs]:
    """Turns `beams` to the uplink's filters, with their signals unchanged.

    `powers` is lambda and `prices` is q, `[bs, part]`. `aims` weighs a stream's subcarriers.
    """
    cells, tx = len(channels), channels.shape[-1]
    ease = lax.rsqrt(jnp.broadcast_to(dual_ascent.per_antenna(network, prices), (cells, tx)))
    factor = scaled(channels, jnp.sqrt(powers)[..., None] * ease[:, None, None])
    filters, white = _filters(network, factor.reshape(cells, -1, tx))
    filters = filters.reshape(factor.shape)

    old = scaled(beams.reshape(cells, -1, tx), 1 / ease[:, None])
    own, own_filters = updates.own_rows(factor), updates.own_rows(filters)
    signals = contract("conj(subcarrier tx), tx -> subcarrier", own, old)
    mix = linalg.unit(scaled(signals, aims.reshape(signals.shape)), -1)
    aim, new = (contract("subcarrier, subcarrier tx -> tx", mix, x) for x in (own, own_filters))
    gain = linalg.inner(aim, old, -1) * reciprocal(linalg.inner(aim, new, -1))
    new = scaled(new, gain[..., None])
    costs = _costs(network, factor, filters, white, new, prices.shape[1])
    return scaled(new, ease[:, None]).reshape(beams.shape), costs


def _filters(network: Network, factor: Array) -> tuple[Array, Array]:
    """B A^-1 for A = I + B^H B, and W. A^-1 is I - W^H W among streams, and otherwise W^H W.

    Prices lie far apart, so no Gram matrix is formed.
    """
    if _is_among_streams(network, factor):
        whiten = linalg.root_of_identity_plus_gram(factor).inverse
        white = linalg.matmul(whiten, factor)
        return linalg.adjoint_times(whiten, white), white
    whiten = linalg.root_of_identity_plus_gram(linalg.adjoint(factor)).inverse
    return linalg.matmul(linalg.times_adjoint(factor, whiten), whiten), whiten


def _is_among_streams(network: Network, factor: Array) -> bool:
    """The cost is then linear in the antennas."""
    return inverses.among_streams(factor) and network.antenna_power is None


def _costs(
    network: Network, factor: Rows, filters: Rows, white: Array, beams: Array, parts: int
) -> Costs:
    """All three are in units in which every price is 1, where `factor` B has rows sqrt(lambda) h.

    A change dA of A = I + B^H B turns a beam by -A^-1 dA v, less a part along v itself.
    """
    cells, count, _, tx = factor.shape
    heard = contract("bs k subcarrier tx, conj(bs own tx) -> k subcarrier bs own", factor, beams)
    is_own = jnp.eye(count, dtype=bool).reshape(count, 1, cells, -1)
    signal, heard = (
        jnp.where(is_own, linalg.abs2(heard), 0).sum((2, 3)),
        jnp.where(is_own, 0, heard),
    )
    member = _membership(network, cells, tx, parts)
    sent = contract("bs part tx, bs own tx -> part bs own", member, linalg.abs2(beams))
    caused = jnp.concatenate([linalg.abs2(heard).sum(1), sent]).reshape(-1, count)

    formula = "conj(k subcarrier bs own), bs k subcarrier tx -> k bs own tx"
    pushed, turned = (contract(formula, heard, x) for x in (factor, filters))
    among_streams = linalg.times_adjoint(*(x.reshape(count, -1) for x in (turned, pushed))).real
    across = contract(
        "k bs tx, bs part tx -> k part", (turned * jnp.conj(beams)).real.sum(2), member
    )
    if _is_among_streams(network, factor.reshape(cells, -1, tx)):  # A station is one part.
        nulled = linalg.energy(linalg.times_adjoint(beams, white), (1, 2))
        among_parts = jnp.diag(linalg.energy(beams, (1, 2)) - nulled)
    else:
        among_antennas = (linalg.gram(white) * jnp.conj(linalg.gram(beams))).real
        formula = "bs part tx, bs other tx -> part other"
        among_parts = contract(formula, linalg.matmul(member, among_antennas), member)
    along = caused * reciprocal(signal.sum(-1) + caused.sum(0))
    response = jnp.block([[among_streams, across], [across.T, among_parts]]) - along @ caused.T
    return Costs(signal, linalg.abs2(heard).sum((2, 3)), caused, 2 * response)


def _membership(network: Network, cells: int, tx: int, parts: int) -> Array:
    """`[cell, part, antenna]`: 1 where a cell's antenna belongs to a part."""
    stations = cells if network.clusters is None else network.clusters.members.shape[-1]
    each = jnp.eye(stations * parts, dtype=network.weights.dtype).reshape(-1, stations, parts)
    spread = jax.vmap(lambda one: clusters.spread(network.clusters, one), out_axes=1)(each)
    return jnp.broadcast_to(spread, (cells, len(each), tx))
