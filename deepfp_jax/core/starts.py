"""Starting beamformers, and the linear precoders that serve as starts too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax.conditions import subbands
from deepfp_jax.core import greedy_zf, inverses, multicell_rzf, updates
from deepfp_jax.core.modes import strongest_modes
from deepfp_jax.core.updates import PER_USER, Beams, Network
from deepfp_jax.linalg import energy, scaled, unit

_UNFAVOURED = 0.002  # in amplitude; from 0.02, the learned layers bring most users back


def equal_power(directions: Beams) -> Beams:
    """Shares each budget equally among the non-zero streams."""
    return updates.fill_power(unit(directions, -1))


def matched(network: Network, streams: int) -> Beams:
    """Each user's strongest right singular vectors at equal power."""
    return equal_power(strongest_modes(network, streams))


def zero_forcing(network: Network, streams: int) -> Beams:
    """Zero forcing within each cell: V = E^H (E E^H)^-1 at equal power, as in `algorithms.zf`."""
    return invert_cells(unit(_stream_channels(network, streams), -1), noise=0.0)


def regularised_zero_forcing(network: Network, streams: int) -> Beams:
    """RZF within each cell: V = E^H (E E^H + streams I)^-1 at equal power. See `rzf.py`."""
    return _regularised(network, _stream_channels(network, streams))


def regularised_modes(network: Network, streams: int) -> Beams:
    """RZF on each user's strongest modes, which unlike its antennas can be switched off singly."""
    return _regularised(network, strongest_modes(network, streams))


def rzf_if_different(network: Network, streams: int) -> Beams | None:
    """The beams of `regularised_zero_forcing`, or None if they are those of `regularised_modes`."""
    differs = _has_antenna_per_stream(network, streams) and streams > 1 and network.clusters is None
    return regularised_zero_forcing(network, streams) if differs else None


rzf_beside_modes = rzf_if_different  # Method files may use this name.


def random(network: Network, streams: int, key: Array, present: Array | None = None) -> Beams:
    """The paper's start: CN(0, 1) entries scaled to the budget, the same in either precision."""
    cells, users = updates.user_weights(network).shape
    tx = network.channels.shape[-1]
    draw = jax.random.normal(key, (cells, users, streams, tx), jnp.complex64)
    draw = _as_without_padding(draw, present, 0)
    if network.links is not None:
        draw = jnp.where(network.links[..., :1, None] < 0, 0, draw)
    return updates.fill_power(draw.astype(network.channels.dtype))


FROM_CHANNELS: dict[str, Callable[[Network, int], Beams]] = {
    "matched": matched,
    "zf": zero_forcing,
    "rzf": regularised_zero_forcing,
    "rzf-local": regularised_zero_forcing,
    "rzf-modes": regularised_modes,
    "rzf-multicell": multicell_rzf.precoder,
    "zf-greedy": greedy_zf.precoder,
}


def favouring(network: Network, beams: Beams, key: Array, present: Array | None = None) -> Beams:
    """Turns down the beams of all but some random users, to start near another local optimum.

    The number of those users is log-uniform. Users who could earn more alone are drawn more often.
    """
    gains = subbands.mean(energy(network.serving, PER_USER), network.shares)
    worth = lax.stop_gradient(updates.user_weights(network) * jnp.log1p(gains))
    count_key, order_key = jax.random.split(key)
    odds = worth**2 / luck(order_key, worth.shape, present)
    rank = jnp.argsort(jnp.argsort(-odds.ravel())).reshape(worth.shape)
    count = (worth > 0).sum() ** jax.random.uniform(count_key, dtype=jnp.float32)
    amplitudes = jnp.where(rank < count, 1, _UNFAVOURED).astype(gains.dtype)[..., None, None]
    if network.clusters is not None:
        return scaled(beams, amplitudes)
    return scaled(updates.fill_power(scaled(beams, amplitudes)), amplitudes.max(1, keepdims=True))


def luck(key: Array, shape: tuple[int, ...], present: Array | None) -> Array:
    """An exponential draw for each user `[cell, user]`."""
    return _as_without_padding(jax.random.exponential(key, shape, jnp.float32), present, 1)


def _as_without_padding(draw: Array, present: Array | None, fill: float) -> Array:
    """Gives each cell's first `present` users what they would draw if the others were not there."""
    if present is None:
        return draw
    cell, user = jnp.indices(draw.shape[:2])
    places = jnp.where(user < present, cell * present + user, cell.size)
    return draw.reshape(-1, *draw.shape[2:]).at[places].get(mode="fill", fill_value=fill)


def per_noise(network: Network, rows: Beams) -> Beams:
    """Divides each user's rows by sqrt(1 + sum_b e_b), the noise with errors at full power."""
    if network.csi_error is None:
        return rows
    noise = 1 + subbands.mean(network.csi_error.sum(-1), network.shares)
    return scaled(rows, lax.rsqrt(noise)[..., None, None])


def _regularised(network: Network, channels: Beams) -> Beams:
    return invert_cells(per_noise(network, channels), noise=1.0)


def _has_antenna_per_stream(network: Network, streams: int) -> bool:
    return streams == network.channels.shape[-2] and network.shares is None


def _stream_channels(network: Network, streams: int) -> Beams:
    """One channel row per stream: a receive antenna each, or the strongest modes if fewer."""
    if _has_antenna_per_stream(network, streams):
        return network.serving
    return strongest_modes(network, streams)


def invert_cells(channels: Beams, noise: float) -> Beams:
    """V = E^H (E E^H + noise * streams I)^-1 at equal power, where `channels` are the rows of E."""
    rows = channels.reshape(channels.shape[0], -1, channels.shape[-1])
    strengths = energy(rows, -1)
    served = (strengths > 0).sum(-1).astype(strengths.dtype)
    every_row = np.broadcast_to(np.arange(rows.shape[1]), rows.shape[:2])
    directions = inverses.regularised_rows(rows, every_row, noise * served)
    return equal_power(directions.reshape(channels.shape))
