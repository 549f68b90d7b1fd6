"""From the unknowns, at power = noise = 1, to what the user's functions and the budgets see."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, clusters, subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Network


class Unknowns(NamedTuple):
    """Streams are conjugated rows, as in `updates`."""

    beams: Array  # [cell, user, stream, antenna]
    extra: Array  # [extra, bs * tx]
    variables: Array  # along one axis


class Sent(NamedTuple):
    rates: Array  # [cell, user]
    spent: Array  # [bs, tx], each antenna's share of its station's budget
    streams: Array  # [stream, bs * tx]
    variables: Array


@dataclasses.dataclass(frozen=True)
class Signals:
    """One problem.

    Attributes:
      channels: `[cell, receiver, bs, rx, tx]`, from every station, also under joint transmission.
      limits: `[bs, tx]`, or None.
      live: `[bs, tx]`, the antennas that may send.
      cancelled: whether the users remove the extra streams.
    """

    network: Network
    channels: Array
    limits: Array | None
    live: Array
    cancelled: bool

    def sent(self, unknowns: Unknowns) -> Sent:
        streams = self.streams(unknowns)
        spent = budgets.spent(unknowns.beams, self.live, self.network.clusters)
        if len(unknowns.extra):
            spent += linalg.abs2(unknowns.extra).sum(0).reshape(spent.shape)
        return Sent(self._rates(unknowns), spent, streams, unknowns.variables)

    def streams(self, unknowns: Unknowns) -> Array:
        beams, joint = unknowns.beams, self.network.clusters
        if joint is None:
            own = np.eye(len(beams), dtype=bool)[:, None, None, :, None]
            by_station = jnp.where(own, beams[:, :, :, None], 0)
        else:
            by_station = clusters.by_station(joint, beams).swapaxes(2, 3)
        return jnp.concatenate([by_station.reshape(-1, self.live.size), unknowns.extra])

    def shares_used(self, spent: Array) -> Array:
        """Of each budget, and then of each antenna's limit."""
        if self.limits is None:
            return spent.sum(-1)
        return jnp.concatenate([spent.sum(-1), (spent * linalg.reciprocal(self.limits)).ravel()])

    def on_live_antennas(self, unknowns: Unknowns) -> Unknowns:
        beams = budgets.per_antenna(unknowns.beams, self.per_beam(self.live))
        return unknowns._replace(beams=beams, extra=unknowns.extra * self.live.ravel())

    def within_budgets(self, unknowns: Unknowns) -> Unknowns:
        """One factor for all streams keeps their nulls."""
        unknowns = self.on_live_antennas(unknowns)
        factor = jnp.maximum(self.shares_used(self.sent(unknowns).spent).max(), 1) ** -0.5
        return unknowns._replace(beams=factor * unknowns.beams, extra=factor * unknowns.extra)

    def per_beam(self, values: Array) -> Array:
        """From `[bs, tx]` to `[cell, antenna]`."""
        return clusters.spread(self.network.clusters, values)

    def rate_curvature(self, unknowns: Unknowns, prices: Array) -> tuple[Array, Array, Array]:
        """Matrices M for which a stream's move m costs about m M m^H of sum price * rate.

        They are WMMSE's L, `[cell, user, antenna, antenna]`, but for the user's own term: that of L
        would overstate the curvature by the SINR. There follow the sizes of those own terms, and L
        of the extra streams.
        """
        network, shares = self.network, self.network.shares
        point = updates.receive(network, unknowns.beams, self._extra(unknowns.extra))
        prices = subbands.shared_out(prices, shares) / np.log(2)

        def gram(rows: Array, weights: Array, kept: str) -> Array:
            return jnp.einsum(f"cr,crs{kept}a,crs{kept}b->{kept}ab", weights, rows.conj(), rows)

        def of_own(combiners: Array, weights: Array) -> Array:
            each = linalg.gram(linalg.matmul(combiners, network.serving))
            return subbands.total(linalg.scaled(each, weights[..., None, None]), shares)

        rows = updates.through(network, point.combiners, "cell receiver stream link")
        of_users = gram(rows, prices, "l")[:, None] - of_own(point.combiners, prices)
        of_extra = jnp.zeros((self.live.size,) * 2, rows.dtype)
        if len(unknowns.extra) and not self.cancelled:
            whole = network._replace(channels=self.channels)
            rows = updates.through(whole, point.combiners, "cell receiver stream link")
            of_extra = gram(rows.reshape(*rows.shape[:3], -1), prices, "")
        if (load := updates.l_load(network._replace(weights=prices), point)) is not None:
            load = jnp.broadcast_to(load[:, None], self.live.shape)
            of_users += jax.vmap(jnp.diag)(self.per_beam(load))[:, None]
            of_extra += jnp.diag(load.ravel())
        return of_users, of_own(updates.update_y(point), abs(prices)), of_extra

    def _extra(self, streams: Array) -> updates.Extra | None:
        """Even a cancelled stream reaches the users through the error of their channels."""
        if not len(streams):
            return None
        streams = streams.reshape(-1, *self.live.shape)
        signals = jnp.zeros((*self.channels.shape[:2], self.channels.shape[3], 0), streams.dtype)
        if not self.cancelled:
            formula = "cell receiver bs rx tx, conj(extra bs tx) -> cell receiver rx extra"
            signals = linalg.contract(formula, self.channels, streams)
        return updates.Extra(signals, linalg.abs2(streams).sum((0, 2)))

    def _rates(self, unknowns: Unknowns) -> Array:
        held = lax.stop_gradient(unknowns)
        point = updates.receive(self.network, held.beams, self._extra(held.extra))
        extra = self._extra(unknowns.extra)
        changes = updates.rate_changes(self.network, point, unknowns.beams, extra)
        return _with_gradient_of(changes, updates.user_rates(self.network, point))


@jax.custom_jvp
def _with_gradient_of(other: Array, value: Array) -> Array:
    return value


_with_gradient_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
