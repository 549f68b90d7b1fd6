"""From a network to the smaller one of each user's strongest links, and to the dense one."""

import jax.numpy as jnp
from jax import lax

from deepfp_jax.conditions import links, subbands
from deepfp_jax.core.updates import Network
from deepfp_jax.linalg import energy, scaled


def strongest_links(network: Network, count: int) -> Network:
    """Each user keeps its own link and the strongest others, `count` in all.

    A dropped link adds its mean gain to the user's noise, as if its station sent its whole budget
    evenly in all directions. A station that serves nobody adds nothing. The channels are then
    scaled to a noise of 1 again.
    """
    _, receivers, _, rx, tx = network.channels.shape
    gains = subbands.mean(energy(network.channels, (-2, -1)), network.shares) / (rx * tx)
    sends = (links.own(network.links, gains) > 0).any(-1)
    sends = links.of_stations(network.links, sends, gains.shape[1])
    places, stations = links.strongest(network.links, gains * sends, count)
    if network.csi_error is not None:
        gains += subbands.mean(network.csi_error, network.shares)
    is_kept = (jnp.where(stations < 0, -1, places)[..., None] == jnp.arange(gains.shape[-1])).any(2)
    noise = 1 + jnp.where(is_kept | ~sends, 0, gains).sum(-1, keepdims=True)
    scales = jnp.where(stations < 0, 0, lax.rsqrt(noise)) + 0 * noise  # Overflow must show as NaN.
    scales = subbands.repeated(scales, network.shares)

    cell, receiver, _ = jnp.indices(scales.shape, sparse=True)
    kept = (cell, receiver, links.per_receiver(places, receivers))
    channels = network.channels.at[kept].get(mode="promise_in_bounds")
    channels = scaled(channels, scales[..., None, None])
    error = None if network.csi_error is None else network.csi_error[kept] * scales**2
    serving = links.own(stations, channels)
    return network._replace(
        channels=channels, serving=serving, csi_error=error, links=stations, whole=network
    )


def dense(network: Network) -> Network:
    """The whole network, with a link from every station."""
    network = network.whole or network
    if network.links is None:
        return network
    channels, error = links.as_dense(network.links, network.channels), network.csi_error
    error = None if error is None else links.as_dense(network.links, error)
    return network._replace(channels=channels, csi_error=error, links=None)
