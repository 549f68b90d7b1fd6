"""Norms and products of small complex matrices, safe to differentiate at zero.

XLA does not vectorise complex arithmetic on CPUs, so the larger operations run on real parts:
`split(x)` is [Re x, Im x], and `stack(x)` is Re x above Im x.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

Axes = int | tuple[int, ...]
_SHORT_AXIS = 4
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """GPUs would otherwise round the factors of every product to 10 bits.

    A custom derivative needs this too: JAX traces it later, outside its caller's setting.
    """

    @functools.wraps(function)
    def wrapped(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return wrapped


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


def largest(values: Array) -> Array:
    """Along the last axis, which stays.

    `max` finds its gradient by equality, and gives NaN where XLA recomputes and rounds anew.
    """
    return jnp.take_along_axis(values, values.argmax(-1, keepdims=True), -1)
