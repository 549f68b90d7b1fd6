"""The Cholesky factor of I + x x^H, which every receiver needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.linalg.contraction import matmul, times_adjoint
from deepfp_jax.linalg.native import binding
from deepfp_jax.linalg.products import adjoint, scaled
from deepfp_jax.linalg.settings import full_precision


class Root(NamedTuple):
    lower: Array
    inverse: Array
    excess: Array  # diag(lower)^2 - 1, without the cancellation


def root_of_identity_plus_gram(x: Array) -> Root:
    """The lower Cholesky factor of I + x x^H.

    Householder steps on [I, x] never form x x^H, which halves the condition number's exponent.
    """
    return Root(*_kernel(x))


@jax.custom_jvp
def _fallback(x: Array) -> Root:
    real, imag = x.real, x.imag
    columns, excesses = [], []
    for done in range(real.shape[-2]):
        pivot_real, pivot_imag = real[..., :1, :], imag[..., :1, :]
        excess = (pivot_real**2 + pivot_imag**2).sum(-1)
        diagonal = jnp.sqrt(1 + excess)
        real, imag = real[..., 1:, :], imag[..., 1:, :]
        below_real = (real * pivot_real + imag * pivot_imag).sum(-1) / diagonal
        below_imag = (imag * pivot_real - real * pivot_imag).sum(-1) / diagonal
        above = jnp.zeros((*real.shape[:-2], done), real.dtype)
        column_real = jnp.concatenate([above, diagonal, below_real], axis=-1)
        column_imag = jnp.concatenate([above, jnp.zeros_like(diagonal), below_imag], axis=-1)
        columns.append(lax.complex(column_real, column_imag))
        excesses.append(excess)
        a, b = ((part / (1 + diagonal))[..., None] for part in (below_real, below_imag))
        real, imag = real - a * pivot_real + b * pivot_imag, imag - a * pivot_imag - b * pivot_real
    lower = jnp.stack(columns, axis=-1)
    return Root(lower, _invert_lower(lower), jnp.concatenate(excesses, axis=-1))


@_fallback.defjvp
@full_precision
def _fallback_jvp(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
    """Cholesky's own derivative, far cheaper to compile and to run than that of each step."""
    root = _fallback(primals[0])
    n = root.lower.shape[-1]
    half = matmul(root.inverse, times_adjoint(tangents[0], matmul(root.inverse, primals[0])))
    real = root.excess.dtype
    relative = scaled(half + adjoint(half), jnp.tri(n, dtype=real) - jnp.eye(n, dtype=real) / 2)
    d_excess = 2 * (1 + root.excess) * (half.real * jnp.eye(n, dtype=real)).sum(-1)
    return root, Root(root.lower @ relative, -relative @ root.inverse, d_excess)


def _invert_lower(lower: Array) -> Array:
    """By substitution; a LAPACK call per tiny matrix would be slower."""
    rest = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    rows = []
    for row in range(lower.shape[-1]):
        rows.append(scaled(rest[..., row, None, :], 1 / lower.real[..., row, row, None, None]))
        rest = rest - lower[..., row, None] * rows[-1]
    return jnp.concatenate(rows, axis=-2)


def _results(x: Any) -> binding.Results:
    square = ((*x.shape[:-1], x.shape[-2]), x.dtype)
    return [square, square, (x.shape[:-1], jnp.finfo(x.dtype).dtype)]


_kernel = binding.kernel("root", _fallback, _results)
