"""RZF against the users of all cells, and the start that repeats it to align interference."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from deepfp_jax.conditions import estimates, links, subbands
from deepfp_jax.core import active_streams, inverses, modes, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.linalg import energy, reciprocal, scaled, unit
from deepfp_jax.problem import amplitude

PerStream = Float[Array, "cell user stream"]

# From a grid search for the weighted sum rate, on validation drops of `paper-text`.
_WEIGHT_EXPONENT = 1.5
_RESIDUAL = 0.03  # the share of other cells' interference that their nulls are taken to leave
_WEAK_SINR = 1.0
_ALIGNING_STEPS, _FIRST_GAIN = 100, 60.0


def beams(
    network: Network,
    receivers: Complex[Array, "cell receiver stream rx"],
    powers: PerStream,
    noise: PerStream | float = 1.0,
    loading: Float[Array, "cell"] | float = 1.0,
) -> Beams:
    """Beams v ~ (loading I + sum over all streams of q H^H u u^H H)^-1 H^H u, with q = p / noise.

    These are the MMSE receivers of an uplink in which each stream sends q. In a subband the sum
    also runs over the subcarriers, and `csi_error` adds to the loading. The beams have `powers`.
    """
    cells, users, _ = powers.shape
    uplink = subbands.repeated(powers / noise, network.shares)
    uplink *= subbands.shared_out(jnp.ones((cells, users), powers.dtype), network.shares)[..., None]
    sizes = amplitude(uplink, jnp)[..., None]
    receivers = scaled(receivers, sizes)
    factor = updates.compact_factor(network, receivers[:, :, None])
    shift = jnp.zeros(cells, powers.dtype) + loading
    load = estimates.load(
        network.csi_error, jnp.ones_like(uplink[..., 0]), receivers, network.links
    )
    if load is not None:
        shift += load if network.clusters is None else (network.clusters.portions * load).sum(-1)
    rows = inverses.regularised_rows(factor, inverses.own_indices(factor), shift)
    directions = subbands.total(scaled(rows.reshape(*uplink.shape, -1), sizes), network.shares)
    return scaled(unit(directions, -1), amplitude(powers, jnp)[..., None])


def precoder(network: Network, streams: int) -> Beams:
    """Multicell RZF on each user's eigenmodes. See `algorithms.rzf_multicell`."""
    found = modes.strongest_modes(network, streams)
    cells, tx = len(found), updates.antennas(network)
    receivers, gains = modes.receivers(network, found), energy(found, -1)
    heard = energy(updates.through(network, receivers, "cell receiver link stream"), -1)
    others = jnp.where(links.is_own(network.links, cells)[..., None], 0, heard).sum(2) / tx
    noise = 1 + _RESIDUAL * subbands.mean(others, network.shares)
    noise += modes.errors(network, streams).sum(-1).reshape(noise.shape)
    weights = updates.user_weights(network)[..., None]
    claims = jnp.where(
        (gains > 0) & (weights > 0), jnp.where(weights > 0, weights, 1) ** _WEIGHT_EXPONENT, 0
    )
    is_strong = _shared(claims) * gains / noise > _WEAK_SINR
    claims *= is_strong | (jnp.arange(streams) == 0)
    if network.max_streams is not None:
        claims *= active_streams.within_cap(network, weights * jnp.log1p(claims * gains / noise))
    return beams(network, receivers, _shared(claims), noise)


def aligned(network: Network, start: Beams, luck: Array) -> Beams:
    """Beams whose interference leaks little into the other streams' receivers, from `start`.

    Receivers and beams minimise leakage plus noise in turn, at equal power: the max-SINR method of
    Gomadam, Cadambe and Jafar, IEEE Trans. Inf. Theory, 2011. It runs on as many streams as can be
    aligned, which are the first of every user and then the second, in a random order. At high SNR
    its steps stall, so the noise begins near the signal and falls to its true level.
    """
    powers = _shared(_alignable(network, start.shape[2], luck).astype(network.weights.dtype))
    gains = lax.stop_gradient(energy(network.serving, updates.PER_USER))
    mean_gain = gains.sum() * reciprocal((gains > 0).sum().astype(gains.dtype))
    first_noise = jnp.maximum(mean_gain / _FIRST_GAIN, 1)

    def step(done: Array, now: Beams) -> Beams:
        noise = first_noise ** (1 - (done + 1).astype(gains.dtype) / _ALIGNING_STEPS)
        receivers = updates.update_y(updates.receive(network, now * lax.rsqrt(noise)))
        return beams(network, unit(receivers, -1), powers, noise)

    first = scaled(unit(start, -1), amplitude(powers, jnp)[..., None])
    return lax.fori_loop(0, _ALIGNING_STEPS, step, first)


def _alignable(network: Network, streams: int, luck: Array) -> Array:
    """As many streams as leave no more nulls to meet than free variables to meet them with.

    The count is that of Yetis, Gou, Jafar and Kayran, IEEE Trans. Signal Process., 2010.
    """
    rx, tx = network.channels.shape[-2:]
    wanted = (updates.reachable(network) & (updates.user_weights(network) > 0))[..., None]
    index = jnp.arange(streams)
    order = jnp.where(
        wanted,
        jnp.argsort(jnp.argsort(luck.ravel())).reshape(wanted.shape) + luck.size * index,
        streams * luck.size,
    )
    place = jnp.argsort(jnp.argsort(order.ravel())).reshape(order.shape)
    # A user's stream number d, from 0, adds tx + rx - 4 d - 2 variables, and nulls with all others.
    spare = tx + rx - 4 * index - 2 - 2 * (place - index)
    balance = jnp.cumsum(spare.ravel()[jnp.argsort(order.ravel())])
    return wanted & (place < (jnp.cumprod(balance >= 0)).sum())


def _shared(claims: Array) -> Array:
    return claims * reciprocal(claims.sum((1, 2), keepdims=True))
