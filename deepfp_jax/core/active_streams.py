"""Which streams are on: the cap of `max_streams`, and switching streams off and on again."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from deepfp_jax import linalg
from deepfp_jax.conditions import subbands
from deepfp_jax.core import modes, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import energy

PerStream = Float[Array, "cell user stream"]
PerUser = Bool[Array, "cell user"]

_OFF_POWER = 1e-6  # of the budget
_IDLE_SINR = 0.01
_IDLE_SHARE = 1e-3  # of what the best stream earns
_SPARE_SHARE = 1e-5  # of a rate that is owed


def most_per_cell(network: Network) -> Float[Array, "cell"]:
    """The lowest `max_streams` of each cell's stations, and infinity if there is none."""
    caps = jnp.inf if network.max_streams is None else network.max_streams
    if network.clusters is None:
        return jnp.zeros(len(network.channels), network.weights.dtype) + caps
    return jnp.where(network.clusters.members.sum(1) > 0, caps, jnp.inf).min(-1)


def within_cap(network: Network, priority: Array, sent: Array | None = None) -> Array:
    """The streams `[cell, ...]` of positive priority that fit under `max_streams`, highest first.

    A stream fits if each of its stations has room for it and for all that go before it. `sent`
    counts the streams that each cell has already.
    """
    caps = cast(Array, network.max_streams)
    if network.clusters is None:  # Each cell is by itself, which keeps the cost linear in them.
        rank = jnp.argsort(jnp.argsort(-lax.stop_gradient(priority).reshape(len(priority), -1)))
        room = caps - (0 if sent is None else sent)
        return (rank < room[:, None]).reshape(priority.shape) & (priority > 0)
    used, flat = network.clusters.members.sum(1), priority.ravel()
    room = caps - (0 if sent is None else (used * sent[:, None]).sum(0))
    order = jnp.argsort(-lax.stop_gradient(flat))
    needs = jnp.repeat(used, len(flat) // len(used), 0)[order]
    closed = ((needs > 0) & (room < 1)).any(
        -1, keepdims=True
    )  # These take no other station's room.
    fits = ((needs == 0) | (jnp.cumsum(needs * ~closed, 0) <= room)).all(-1) & ~closed[:, 0]
    return fits[jnp.argsort(order)].reshape(priority.shape) & (priority > 0)


def capped(network: Network, beams: Beams, owed: PerUser) -> Beams:
    """Switches off the streams past `max_streams` that would earn least without interference.

    The strongest stream of each user who is `owed` a rate goes first.
    """
    beams = modes.within_ranks(network, beams)
    if network.max_streams is None:
        return beams
    signals = linalg.times_adjoint(subbands.repeated(beams, network.shares), network.serving)
    rates = subbands.mean(jnp.log1p(energy(signals, -1)), network.shares)
    worth = updates.user_weights(network)[..., None] * rates
    first = owed[..., None] & (jnp.arange(beams.shape[2]) == rates.argmax(-1, keepdims=True))
    priority = jnp.where(first & (rates > 0), 2 * rates.max() + worth, worth)
    return jnp.where(within_cap(network, priority)[..., None], beams, 0)


def stream_sinr(network: Network, point: Point) -> PerStream:
    """The diagonal of Gamma: each stream's SINR without its user's other streams."""
    below = jnp.tril(linalg.abs2(point.root), -1).sum(-1)
    return subbands.mean(point.sinr + below, network.shares)


def idle(network: Network, sinr: PerStream, owed: PerUser) -> Bool[Array, "cell user stream"]:
    """The streams below -20 dB that earn next to nothing, and that no user who is `owed` needs."""
    rates = jnp.log1p(sinr)
    earned = updates.user_weights(network)[..., None] * rates
    needed = owed[..., None] & (rates > _SPARE_SHARE * rates.sum(-1, keepdims=True))
    return (sinr < _IDLE_SINR) & (earned <= _IDLE_SHARE * earned.max()) & ~needed


def reseeded(network: Network, beams: Beams, seeds: Beams, owed: PerUser) -> Beams:
    """Gives each stream that is off, and may be wanted, its beam in `seeds`.

    Every update multiplies a stream's beam, so one that is zero would stay zero.
    """
    wanted = (owed | (updates.user_weights(network) > 0))[..., None]
    beams = jnp.where((wanted & (energy(beams, -1) < _OFF_POWER))[..., None], seeds, beams)
    return updates.scale_power(beams) if network.clusters is None else beams
