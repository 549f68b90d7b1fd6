"""Each user's eigenmodes, which turn a user with several antennas into single streams."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from deepfp_jax import linalg
from deepfp_jax.conditions import subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import PER_USER, Beams, Network
from deepfp_jax.linalg import adjoint, energy, scaled, unit

_SQUARINGS = 14
# A mode this far below a user's whole channel is rounding noise, in single precision.
_ABSENT_MODE = 1e-11


def strongest_modes(network: Network, streams: int) -> Beams:
    """The rows sigma v^H of the strongest singular pairs of each user's serving channel.

    Rows past the channel's rank are zero. They are found by repeated squaring with deflation, which
    unlike an SVD has a gradient at repeated singular values.
    """
    channels = subbands.stacked(network.serving, network.shares)
    if channels.shape[-2] == streams == 1:
        return within_ranks(network, channels)
    total = energy(channels, PER_USER, keepdims=True)
    rows, tx = channels.shape[-2:]
    tall = rows > tx and (network.shares is not None or rows > updates.FEW_ANTENNAS)

    def square_twice(_: int, matrix: Array) -> Array:
        trace = jnp.trace(matrix.real, axis1=-2, axis2=-1)
        matrix = scaled(matrix, linalg.reciprocal(trace)[..., None, None])
        matrix = linalg.matmul(matrix, matrix)
        return linalg.matmul(matrix, matrix)

    def peel(rest: Array, _: None) -> tuple[Array, Array]:
        projector = lax.fori_loop(
            0, _SQUARINGS // 2, square_twice, linalg.gram(rest) if tall else linalg.row_gram(rest)
        )
        largest = jnp.diagonal(projector.real, axis1=-2, axis2=-1).argmax(-1)
        left = unit(jnp.take_along_axis(projector, largest[..., None, None], axis=-2), -1)
        if tall:  # That was the right vector, found so that the cost is linear in the rows.
            left = unit(linalg.times_adjoint(left, rest), -1)
        mode = linalg.matmul(left, rest)
        present = energy(mode, -1, keepdims=True) > _ABSENT_MODE
        return jnp.where(present, rest - adjoint(left) * mode, 0), jnp.where(present, mode, 0)

    _, modes = lax.scan(peel, unit(channels, PER_USER), length=streams)
    modes = within_ranks(network, jnp.moveaxis(modes[..., 0, :], 0, -2))
    return scaled(modes, total * linalg.inverse_sqrt(total))


def within_ranks(network: Network, rows: Beams) -> Beams:
    """Zeroes each user's rows past its entry in `network.ranks`."""
    if network.ranks is None:
        return rows
    ranks = subbands.mean(network.ranks, network.shares)[..., None, None]
    return jnp.where(jnp.arange(rows.shape[2])[:, None] < ranks.round(), rows, 0)


def receivers(network: Network, modes: Beams) -> Complex[Array, "cell receiver stream rx"]:
    """The unit receivers u^H that are matched to the modes: u = H v / |H v| on each subcarrier."""
    along = subbands.repeated(unit(modes, -1), network.shares)
    return unit(linalg.times_adjoint(along, network.serving), -1)


def rows(
    network: Network, modes: Beams
) -> tuple[Complex[Array, "cell own link tx"], Float[Array, "cell own link"]]:
    """The row u^H H along each link to each stream, and the variance per entry that it misses.

    In a subband the row is the mean over the subcarriers. How they differ from it cannot be nulled
    in one dimension, so it counts as an error of the channel does.
    """
    each = updates.through(network, receivers(network, modes), "cell receiver stream link")
    cells, _, _, links, tx = each.shape
    mean = subbands.mean(each, network.shares)
    rest = jnp.zeros(mean.shape[:-1], mean.real.dtype)
    if network.shares is not None:
        rest = energy(each - subbands.repeated(mean, network.shares), -1)
        rest = subbands.mean(rest, network.shares) / tx
    return mean.reshape(cells, -1, links, tx), rest.reshape(cells, -1, links)


def errors(network: Network, streams: int) -> Float[Array, "cell own link"]:
    """The variance of `csi_error` on each of the `rows`. Of a cluster it is the antennas' mean."""
    cells, users = updates.user_weights(network).shape
    if network.csi_error is None:
        return jnp.zeros((cells, users * streams, network.channels.shape[2]), network.weights.dtype)
    error = subbands.mean(network.csi_error, network.shares)
    if network.clusters is not None:
        error = error @ network.clusters.portions.T
    return jnp.repeat(error, streams, 1)
