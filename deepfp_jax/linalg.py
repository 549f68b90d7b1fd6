"""Linear algebra for small complex matrices, safe to differentiate at zero.

XLA does not vectorise complex arithmetic on CPUs, so the larger operations run on real parts:
`split(x)` is [Re x, Im x], and `stack(x)` is Re x above Im x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

Axes = int | tuple[int, ...]
_SHORT_AXIS = 4


def adjoint(x: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    return jnp.conj(x).mT


def abs2(x: Array) -> Array:
    return x.real**2 + x.imag**2


def energy(x: Array, axis: Axes, keepdims: bool = False) -> Array:
    return abs2(x).sum(axis, keepdims=keepdims)


def inner(a: Array, b: Array, axis: Axes) -> Array:
    """Re <a, b>."""
    return (a.real * b.real + a.imag * b.imag).sum(axis)


def reciprocal(x: Array) -> Array:
    """1 / x for x >= 0, and zero where that would overflow."""
    usable = x > jnp.finfo(x.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def inverse_sqrt(x: Array) -> Array:
    """1 / sqrt(x) for x >= 0, and zero where that or its gradient would overflow."""
    usable = x > jnp.finfo(x.dtype).tiny ** 0.9
    return jnp.where(usable, jnp.exp(-0.5 * jnp.log(jnp.where(usable, x, 1))), 0)


def scaled(x: Array, factor: Array) -> Array:
    """Complex times real, without the full complex product that `*` compiles to."""
    return lax.complex(x.real * factor, x.imag * factor)


def unit(x: Array, axis: Axes) -> Array:
    """x at unit norm; zero stays zero."""
    return scaled(x, inverse_sqrt(energy(x, axis, keepdims=True)))


def small_product(
    a: Complex[Array, "*batch m k"], b: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """a @ b. For a short k, one fused loop is several times faster than a call per matrix."""
    if a.shape[-1] > _SHORT_AXIS:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def split(x: Complex[Array, "*batch n"]) -> Float[Array, "*batch 2*n"]:
    return jnp.concatenate([x.real, x.imag], axis=-1)


def stack(x: Complex[Array, "*batch m n"]) -> Float[Array, "*batch 2*m n"]:
    return jnp.concatenate([x.real, x.imag], axis=-2)


def real_form(x: Complex[Array, "*batch m n"]) -> Float[Array, "*batch 2*m 2*n"]:
    """The real matrix that takes `stack(y)` to `stack(x @ y)`."""
    top = jnp.concatenate([x.real, -x.imag], axis=-1)
    return jnp.concatenate([top, jnp.concatenate([x.imag, x.real], axis=-1)], axis=-2)


def stack_times_split(
    a: Float[Array, "*batch two_m k"], b: Float[Array, "*batch k two_n"]
) -> Complex[Array, "*batch m n"]:
    """x @ y from `stack(x)` and `split(y)`: one real product, twice as fast as the complex one."""
    m, n = a.shape[-2] // 2, b.shape[-1] // 2
    blocks = a @ b
    return lax.complex(
        blocks[..., :m, :n] - blocks[..., m:, n:], blocks[..., :m, n:] + blocks[..., m:, :n]
    )


def times_split(
    x: Complex[Array, "*batch m k"], b: Float[Array, "*batch k two_n"]
) -> Complex[Array, "*batch m n"]:
    """x @ y for y given as `split(y)`."""
    return stack_times_split(stack(x), b)


def gram(x: Complex[Array, "*batch m n"]) -> Complex[Array, "*batch n n"]:
    """x^H x at half the cost: one real product holds its symmetric and antisymmetric parts."""
    both = stack(x).mT @ jnp.concatenate([x.real + x.imag, x.imag - x.real], axis=-2)
    return lax.complex((both + both.mT) / 2, (both - both.mT) / 2)


class Root(NamedTuple):
    lower: Array
    inverse: Array
    excess: Array  # diag(lower)^2 - 1, without the cancellation


@jax.custom_jvp
def root_of_identity_plus_gram(stacked: Array) -> Root:
    """From `stack(x)`: the lower Cholesky factor of I + x x^H.

    Householder steps on [I, x] never form x x^H, which halves the condition number's exponent.
    """
    real, imag = jnp.split(stacked, 2, axis=-2)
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


@root_of_identity_plus_gram.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
    """Cholesky's own derivative, far cheaper to compile and to run than that of each step."""
    root = root_of_identity_plus_gram(primals[0])
    n = root.lower.shape[-1]
    blocks = tangents[0] @ (real_form(root.inverse) @ primals[0]).mT
    half = root.inverse @ lax.complex(
        blocks[..., :n, :n] + blocks[..., n:, n:], blocks[..., n:, :n] - blocks[..., :n, n:]
    )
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
