"""Rotates each user's streams so that a linear receiver loses nothing.

The rate log det(I + Gamma) is the same for V and for V Q with Q unitary. An LMMSE receiver reaches
it only where Gamma is diagonal. A subband has one Q for several Gamma, and takes that of their
mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import factorisations, matmul, scaled

# A stream at this SINR carries 0.00014 bit/s/Hz.
OFF_SINR = 1e-4


class Separated(NamedTuple):
    rotation: Array  # [cell, user, stream, stream]: Q, with a zero column for a stream that is off
    receivers: Array  # [cell, user, subcarrier, rx, stream]
    sinr: Array  # [cell, user, subcarrier, stream]


def separate(network: Network, beams: Beams) -> Separated:
    """Finds the Q that makes Q^H Gamma Q diagonal, and the LMMSE receivers and SINRs of V Q.

    Streams that are too weak are switched off first, since their interference would change Q.
    """
    gains, first = _modes(network, updates.receive(network, beams))
    is_on = (gains > OFF_SINR * jnp.minimum(gains.max(), 1))[..., None, :]
    first = jnp.where(is_on, first, 0)
    point = updates.receive(network, linalg.adjoint_times(first, beams))
    second = jnp.where(is_on, _modes(network, point)[1], 0)

    turn = subbands.repeated(second, network.shares)
    filters = linalg.adjoint_times(turn, updates.update_y(point))
    signals = linalg.adjoint_times(turn, _signals(network, point))
    gain = linalg.inner(filters, signals, -1)  # 1 - MSE, which would cancel at low SINR
    sinr = gain * linalg.reciprocal(linalg.energy(matmul(point.root_inverse, turn), -2))
    receivers = linalg.adjoint(scaled(filters, linalg.reciprocal(gain)[..., None]))
    by_user = (*beams.shape[:2], -1)
    return Separated(
        matmul(first, second),
        receivers.reshape(*by_user, *receivers.shape[2:]),
        sinr.reshape(*by_user, sinr.shape[-1]),
    )


def _signals(network: Network, point: Point) -> Array:
    """(H V)^H of each receiver's own streams."""
    return linalg.times_adjoint(subbands.repeated(point.beams, network.shares), network.serving)


def _modes(network: Network, point: Point) -> tuple[Array, Array]:
    """The falling eigenvalues of each user's Gamma and their vectors, which carry no gradient."""
    # Gamma = C U^H H V. `update_gamma` subtracts I, and so loses the weak streams.
    gamma = matmul(point.root, linalg.times_adjoint(point.combiners, _signals(network, point)))
    gamma = lax.stop_gradient(subbands.mean(gamma, network.shares))
    values, vectors = factorisations.eigh(-gamma.reshape(-1, *gamma.shape[2:]))
    # With its largest entry positive, a vector leaves streams that are already apart as they are.
    pivot = jnp.take_along_axis(vectors, linalg.abs2(vectors).argmax(-2, keepdims=True), -2)
    vectors *= jnp.conj(pivot) / abs(pivot)
    return -values.reshape(gamma.shape[:-1]), vectors.reshape(gamma.shape)
