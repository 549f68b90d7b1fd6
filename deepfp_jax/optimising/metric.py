"""Coordinates in which the Lagrangian curves about equally in all directions.

At high SNR, and under tight limits, a beam may move far in some directions and hardly at all in
others. Each stream gets a matrix for that: WMMSE's eta I + L, plus the curvature of the user's own
functions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.linalg import factorisations
from deepfp_jax.optimising.signals import Sent, Signals, Unknowns

_DAMPING = 0.1  # of the objective's size, for a move as long as all that a station sends
_ENTRIES_AT_ONCE = 2**16


class Metric(NamedTuple):
    """Each maps a step of length 1 to a move that changes the Lagrangian by about half its size."""

    beams: Array  # [cell, user, stream, antenna, antenna]
    extra: Array  # [extra, antenna, antenna]
    variables: Array

    @property
    def length(self) -> int:
        return 2 * sum(x.size // x.shape[-1] for x in self[:2]) + len(self.variables)

    def move(self, step: Array) -> Unknowns:
        """For a real step along one axis."""
        moves = []
        for matrices in self[:2]:
            real, imaginary, step = jnp.split(step, np.prod(matrices.shape[:-1]) * np.array([1, 2]))
            rows = lax.complex(real, imaginary).reshape(*matrices.shape[:-2], 1, matrices.shape[-1])
            moves.append((linalg.matmul(rows, matrices) if rows.size else rows)[..., 0, :])
        return Unknowns._make([*moves, step * self.variables])


def around(
    signals: Signals,
    lagrangian: Callable[[Sent], Array],
    at: Unknowns,
    sent: Sent,
    size: Array,
    reach: Array,
) -> Metric:
    """`lagrangian` is to be lowered. `size` is its scale, and `reach` that of each variable."""
    slopes = jax.grad(lagrangian)(sent)
    of_users, of_own, of_extra = signals.rate_curvature(at, -slopes.rates)

    def through_precoder(streams: tuple[Array, Array]) -> Array:
        return lagrangian(sent._replace(streams=signals.streams(Unknowns(*streams, at.variables))))

    beams, extra = _curvatures(through_precoder, at[:2])
    beams += (of_users + jax.vmap(jnp.diag)(signals.per_beam(slopes.spent))[:, None])[:, :, None]
    extra += of_extra + jnp.diag(slopes.spent.ravel())
    damping = _DAMPING * size / sent.spent.sum(-1).max()
    own = jnp.broadcast_to(of_own[:, :, None], beams.shape)
    live = signals.per_beam(signals.live)[:, None, None, None]
    beams = _whitening(beams + own, damping, size) * live
    extra = _whitening(extra, damping, size) * signals.live.ravel()
    bends = jax.hessian(lambda x: lagrangian(sent._replace(variables=x)))(at.variables)
    curvature = 1 / reach**2 + abs(jnp.nan_to_num(jnp.diag(bends))) / size
    curvature += jnp.where(jnp.isinf(reach), slopes.variables / size, 0) ** 2
    lengths = jnp.where(curvature > 0, curvature**-0.5, jnp.maximum(abs(at.variables), 1))
    return Metric(beams, extra, lengths)


def relaxing(rows: Array) -> Callable[[Array], Array]:
    """The product with (I + rows^T rows)^-1/2, which takes out the stiffness of the penalties."""
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    is_wide = len(rows) <= rows.shape[1]
    values, vectors = factorisations.eigh((rows @ rows.T if is_wide else rows.T @ rows)[None])
    root = jnp.sqrt(1 + jnp.maximum(values[0], 0))
    basis = vectors[0].T @ rows if is_wide else vectors[0].T
    shrinking = 1 / (root * (root + 1)) if is_wide else 1 - 1 / root
    return lambda step: step - ((shrinking * (basis * step).sum(1))[:, None] * basis).sum(0)


def in_batches(function: Callable[[Array], Array], rows: np.ndarray, entries: int) -> Array:
    """`function` of each row, with as many side by side as fit into the cache."""
    most = max(_ENTRIES_AT_ONCE // entries, 1)
    batch = max(n for n in range(1, min(most, len(rows)) + 1) if len(rows) % n == 0)
    return lax.map(function, rows, batch_size=batch)


def _curvatures(
    function: Callable[[tuple[Array, Array]], Array], streams: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The Hermitian part of each stream's block of the Hessian.

    One probe moves the same antenna of all users' streams, or of all extra ones. That is exact for
    sums of powers, and close enough for other functions.
    """
    bend = jax.linearize(jax.grad(function), streams)[1]

    def blocks(kind: int) -> Array:
        shape = streams[kind].shape
        if not streams[kind].size:
            return jnp.zeros((*shape, shape[-1]), complex)

        def probed(row: Array) -> Array:
            moves = (jnp.zeros_like(x) + (row if n == kind else 0) for n, x in enumerate(streams))
            return bend(tuple(moves))[kind]

        rows = np.concatenate([np.eye(shape[-1]), 1j * np.eye(shape[-1])])
        real, imaginary = jnp.split(in_batches(probed, rows, sum(x.size for x in streams)), 2)
        columns = jnp.moveaxis(real + 1j * imaginary, 0, -1) / 4
        return jnp.where(jnp.isfinite(columns), columns, 0)

    return blocks(0), blocks(1)


def _whitening(matrices: Array, damping: Array, size: Array) -> Array:
    """A direction of negative curvature is as stiff as one of positive."""
    if not matrices.size:
        return matrices
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    flat = jnp.where(jnp.isfinite(flat), flat, 0)
    values, vectors = factorisations.eigh((flat + linalg.adjoint(flat)) / 2)
    lengths = jnp.sqrt(size / (2 * (abs(values) + damping)))
    return linalg.scaled(linalg.adjoint(vectors), lengths[..., None]).reshape(matrices.shape)
