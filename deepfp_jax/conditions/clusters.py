"""Joint transmission. The users who share a cluster of stations form a cell with all its antennas.

The paper's equations then hold as they stand, and only the budgets tie such cells together: an
antenna appears in every cell whose cluster holds its station. Per-station arrays are `[bs, part]`,
with one part for the whole station or, under antenna limits, one for each antenna.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.linalg import contract, scaled


class Clusters(NamedTuple):
    stations: Array  # [cell, slot]; -1 where a cluster is smaller than the largest
    members: Array  # [cell, slot, bs]: the same, as ones and zeros
    live: Array  # [cell, antenna]: 1 for those that exist and may send

    @property
    def tx(self) -> int:
        return self.live.shape[1] // self.stations.shape[1]

    @property
    def portions(self) -> Array:
        """`[cell, bs]`: each station's share of the antennas of each cluster."""
        members = self.members.sum(1)
        return members / jnp.maximum(members.sum(-1, keepdims=True), 1)


def make(stations: Array, limits: Array, tx: int) -> Clusters:
    """Builds the clusters of these `stations`. An antenna with a limit of zero is not live."""
    members = jax.nn.one_hot(stations, len(limits), dtype=limits.dtype)
    clusters = Clusters(stations, members, jnp.ones((len(stations), stations.shape[1] * tx)))
    return clusters._replace(live=spread(clusters, (limits > 0).astype(limits.dtype)))


def channels_of(clusters: Clusters, channels: Array) -> Array:
    """Joins each cluster's channels: `[..., bs, rx, tx]` to `[..., cell, rx, antenna]`."""
    taken = jnp.take(channels, clusters.stations, axis=-3, mode="clip").swapaxes(-3, -2)
    return scaled(taken.reshape(*taken.shape[:-2], -1), clusters.live[:, None])


def beams_of(clusters: Clusters, beams: Array) -> Array:
    """Joins each cluster's beams, from `[cell, user, bs, stream, tx]` to one antenna axis."""
    index = clusters.stations[:, None, :, None, None]
    taken = jnp.take_along_axis(beams, jnp.maximum(index, 0), axis=2).swapaxes(2, 3)
    return scaled(taken.reshape(*taken.shape[:3], -1), clusters.live[:, None, None])


def by_station(clusters: Clusters, beams: Array) -> Array:
    """Splits the beams by station again, with zeros outside each cluster. It undoes `beams_of`."""
    slots = beams.reshape(*beams.shape[:3], -1, clusters.tx)
    formula = "cell slot bs, cell user stream slot tx -> cell user bs stream tx"
    return contract(formula, clusters.members, slots)


def spread(clusters: Clusters | None, values: Array) -> Array:
    """Gives each antenna its station's value, or zero: `[bs, part]` to `[cell, antenna]`."""
    if clusters is None:
        return values
    slots = contract("cell slot bs, bs part -> cell slot part", clusters.members, values)
    return jnp.repeat(slots, clusters.tx // values.shape[1], -1).reshape(len(slots), -1)


def total(clusters: Clusters | None, values: Array, parts: int) -> Array:
    """Sums values over the cells that share a station: `[cell, antenna]` to `[bs, part]`."""
    if clusters is None:
        return values
    slots = values.reshape(*clusters.stations.shape, parts, -1).sum(-1)
    return contract("cell slot bs, cell slot part -> bs part", clusters.members, slots)


def shared_equally(clusters: Clusters, values: Array) -> Array:
    """Divides each cluster's value equally among its antennas, and sums by station: `[bs, 1]`."""
    each = values / jnp.maximum(clusters.live.sum(-1), 1)
    return total(clusters, each[:, None] * clusters.live, 1)
