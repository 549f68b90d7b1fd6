"""The sum capacity of one cell at power = noise = 1, through its dual uplink.

    C = max log2 det(I + sum_k H_k^H Q_k H_k)   over Q_k >= 0 with sum_k tr Q_k <= 1.

Vishwanath, Jindal and Goldsmith, IEEE Trans. Inf. Theory, 2003. Each step moves towards the
water-filling of all users against each other's present signals (Jindal, Rhee, Vishwanath, Jafar and
Goldsmith, the same journal, 2005), as far as gains most. The function is concave, so its tangent
plane bounds C from above at any Q.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.linalg import adjoint_times, factorisations, matmul, scaled, times_adjoint

_GAP = 2e-5
_MOST_STEPS = 2000
_STEP_LENGTHS = 0.7 ** np.arange(24)
_HOPELESS = 1e-3  # A mode whose slope is this far below the best gets no power.


def bound(channels: Array) -> tuple[Array, Array]:
    """In bit/s/Hz, for `[user, rx, tx]`, and the share by which it may exceed the capacity."""
    users, rx, tx = channels.shape
    if tx > users * rx:  # Only the span of the channels counts.
        rows = channels.reshape(-1, tx)
        channels = _root_of(linalg.row_gram(rows)).reshape(users, rx, -1)

    def step(state: tuple) -> tuple:
        """The next covariances, with the rate and the gap of the present ones."""
        covariances, _, _, steps = state
        nats, white = _whitened(channels, covariances)
        gradients = linalg.row_gram(white)
        slopes, vectors = _eigh(gradients)
        gap = jnp.maximum(slopes.max() - linalg.inner(gradients, covariances, (0, 1, 2)), 0)
        floors = _matrices(1 / jnp.maximum(slopes, _HOPELESS * slopes.max()), vectors) - covariances
        move = _water_filled(floors) - covariances
        changes = _eigh(_received(white, move))[0]
        lengths = jnp.asarray(_STEP_LENGTHS, nats.dtype)
        length = lengths[jnp.nanargmax(jnp.log1p(lengths[:, None] * changes).sum(-1))]
        return covariances + length * move, nats, gap, steps + 1

    def goes_on(state: tuple) -> Array:
        _, nats, gap, steps = state
        return (gap > _GAP * nats) & (steps <= _MOST_STEPS)

    even = jnp.tile(jnp.eye(rx, dtype=channels.dtype) / (users * rx), (users, 1, 1))
    zero = jnp.zeros((), channels.real.dtype)
    _, nats, gap, _ = lax.while_loop(goes_on, step, (even, zero, zero + jnp.inf, jnp.int32(0)))
    return (nats + gap) / np.log(2), gap * linalg.reciprocal(nats)


def _received(channels: Array, covariances: Array) -> Array:
    """sum_k H_k^H Q_k H_k."""
    tx = channels.shape[-1]
    return adjoint_times(channels.reshape(-1, tx), matmul(covariances, channels).reshape(-1, tx))


def _whitened(channels: Array, covariances: Array) -> tuple[Array, Array]:
    """The sum rate in nats, and channels W for which its gradient in Q_k is W_k W_k^H."""
    sent = adjoint_times(_root_of(covariances), channels)
    root = linalg.root_of_identity_plus_gram(linalg.adjoint(sent.reshape(-1, sent.shape[-1])))
    return jnp.log1p(root.excess).sum(), times_adjoint(channels, root.inverse)


def _water_filled(floors: Array) -> Array:
    """Covariances with a total trace of 1, which fill these matrices to one level."""
    depths, vectors = _eigh(floors)
    depths -= depths.min()
    rising = jnp.sort(depths.ravel())
    level = ((1 + rising.cumsum()) / jnp.arange(1, len(rising) + 1, dtype=rising.dtype)).min()
    return _matrices(jnp.maximum(level - depths, 0), vectors)


def _eigh(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 1:
        return matrices.real[..., 0], jnp.ones_like(matrices)
    values, vectors = factorisations.eigh(matrices.reshape(-1, *matrices.shape[-2:]))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def _root_of(matrices: Array) -> Array:
    """R for which they are R R^H."""
    values, vectors = _eigh(matrices)
    return scaled(vectors, jnp.sqrt(jnp.maximum(values, 0))[..., None, :])


def _matrices(values: Array, vectors: Array) -> Array:
    return times_adjoint(scaled(vectors, values[..., None, :]), vectors)
