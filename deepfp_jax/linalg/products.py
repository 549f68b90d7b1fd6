"""Norms and scalings of small complex matrices, safe to differentiate at zero."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from deepfp_jax.linalg.native import binding

Axes = int | tuple[int, ...]


def adjoint(x: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    """The conjugate transpose x^H."""
    return jnp.conj(x).mT


def abs2(x: Array) -> Array:
    """|x|^2, entry by entry."""
    return x.real**2 + x.imag**2


def energy(x: Array, axis: Axes, keepdims: bool = False) -> Array:
    """The squared norm, sum |x|^2, along these axes."""
    total = inner(x, x, axis)
    return jnp.expand_dims(total, axis) if keepdims else total


def inner(a: Array, b: Array, axis: Axes) -> Array:
    """The real inner product, Re sum conj(a) b, along these axes."""
    if a.shape == b.shape and a.dtype == b.dtype and a.dtype.kind in "fc":
        axes = sorted(n % a.ndim for n in (axis if isinstance(axis, tuple) else (axis,)))
        if axes and axes[0] + len(axes) == a.ndim:
            return _inner_of_last(a, b, axes=len(axes))[0]
    return _inner_fallback(a, b, axis)


def _inner_fallback(a: Array, b: Array, axis: Axes) -> Array:
    if "c" not in (a.dtype.kind, b.dtype.kind):
        return (a * b).sum(axis)
    return (a.real * b.real + a.imag * b.imag).sum(axis)


_inner_of_last = binding.kernel(
    "inner",
    lambda a, b, axes: [_inner_fallback(a, b, tuple(range(-axes, 0)))],
    lambda a, _, axes: [(a.shape[:-axes], jnp.finfo(a.dtype).dtype)],
)


def reciprocal(x: Array) -> Array:
    """1 / x for x >= 0, and zero where that would overflow."""
    usable = x > jnp.finfo(x.dtype).tiny
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def inverse_sqrt(x: Array) -> Array:
    """1 / sqrt(x) for x >= 0, and zero where that or its gradient would overflow."""
    usable = x > jnp.finfo(x.dtype).tiny ** 0.9
    return jnp.where(usable, jnp.exp(-0.5 * jnp.log(jnp.where(usable, x, 1))), 0)


@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x) to about five digits, which is faster than `jnp.log1p`."""
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x / 4)))
    return jnp.where(abs(x) < 0.01, series, jnp.log(1 + x))


def scaled(x: Array, factor: Array) -> Array:
    """Complex x times a real factor, without the full complex product that `*` compiles to."""
    return lax.complex(x.real * factor, x.imag * factor)


def minus(a: Array, b: Array) -> Array:
    """a - b for complex arrays, in a form that XLA vectorises."""
    return lax.complex(a.real - b.real, a.imag - b.imag)


def unit(x: Array, axis: Axes) -> Array:
    """x / |x| along these axes. Zero stays zero."""
    return scaled(x, inverse_sqrt(energy(x, axis, keepdims=True)))


def largest(values: Array) -> Array:
    """The maximum along the last axis, which keeps a length of 1.

    `max` finds its gradient by equality, and gives NaN where XLA recomputes and rounds anew.
    """
    return jnp.take_along_axis(values, values.argmax(-1, keepdims=True), -1)
