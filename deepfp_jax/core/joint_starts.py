"""The starts and linear precoders of joint transmission.

The field's are in Demir, Bjornson and Sanguinetti, "Foundations of user-centric cell-free massive
MIMO", 2021. Here they act on each user's strongest modes over its whole cluster.
"""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, clusters, subbands
from deepfp_jax.conditions.clusters import Clusters
from deepfp_jax.core import greedy_zf, inverses, starts
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.linalg import energy, scaled, unit
from deepfp_jax.problem import amplitude


def matched(network: Network, streams: int) -> Beams:
    """Maximum-ratio transmission: each station sends along its own part of each user's modes."""
    modes = starts.strongest_modes(network, streams)
    return _shared_by_gain(network, modes, modes)


def local_rzf(network: Network, streams: int) -> Beams:
    """Every station inverts the channels of the streams that it serves, on its own antennas."""
    joint, modes = cast(Clusters, network.clusters), starts.strongest_modes(network, streams)
    parts = clusters.by_station(joint, starts.per_noise(network, modes))
    cells, users, stations, _, tx = parts.shape
    found = starts.invert_cells(jnp.moveaxis(parts, 2, 0).reshape(stations, -1, streams, tx), 1.0)
    found = jnp.moveaxis(found.reshape(stations, cells, users, streams, tx), 0, 2)
    return _shared_by_gain(network, clusters.beams_of(joint, found), modes)


def centralised_rzf(network: Network, streams: int) -> Beams:
    """Every cluster inverts the channels of all streams, with equal power for each.

    Each cluster is then scaled as a whole until one of its stations is full, which keeps its nulls.
    """
    joint, modes = cast(Clusters, network.clusters), starts.strongest_modes(network, streams)
    cells, users, _, antennas = modes.shape
    own = subbands.stacked(network.serving, network.shares)
    left = starts.per_noise(network, unit(linalg.times_adjoint(modes, own), -1))
    channels = network.channels.reshape(cells, users, -1, *network.channels.shape[2:])
    left = left.reshape(cells, users, streams, channels.shape[2], -1)
    if network.shares is not None:
        left = scaled(left, jnp.sqrt(network.shares)[:, None])
    rows = linalg.contract(
        "cell user stream carrier rx, cell user carrier bs rx tx -> bs cell user stream tx",
        left,
        channels,
    ).reshape(cells, -1, antennas)
    served = (energy(modes, -1) > 0).sum((1, 2)).astype(joint.live.dtype)
    # As in one cell, the regulariser is a station's streams over its power.
    load = clusters.spread(joint, clusters.shared_equally(joint, served))
    load = load.sum(-1) / jnp.maximum(joint.live.sum(-1), 1)
    directions = inverses.regularised_rows(rows, inverses.own_indices(rows), load)
    return fill(network, unit(directions.reshape(modes.shape), -1))


def fill(network: Network, beams: Beams) -> Beams:
    """Scales each cluster's beams until one of its stations is at its limit."""
    return budgets.fill(beams, cast(Array, network.antenna_power), network.clusters)


FROM_CHANNELS: dict[str, Callable[[Network, int], Beams]] = {
    "matched": matched,
    "rzf": centralised_rzf,
    "rzf-modes": centralised_rzf,
    "rzf-local": local_rzf,
    "zf-greedy": lambda network, streams: fill(network, greedy_zf.precoder(network, streams)),
}


def _shared_by_gain(network: Network, directions: Beams, modes: Beams) -> Beams:
    """A station's budget goes to its streams by the root of its share of each one's gain."""
    joint = cast(Clusters, network.clusters)
    slots = (*modes.shape[:3], -1, joint.tx)
    shares = energy(unit(modes, -1).reshape(slots), -1, keepdims=True)
    beams = scaled(unit(directions.reshape(slots), -1), amplitude(amplitude(shares, jnp), jnp))
    return budgets.scale_stations(
        beams.reshape(modes.shape), cast(Array, network.antenna_power), joint, 0
    )
