"""Products of small matrices over named axes, with no transposed copies on a CPU."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Inexact

from deepfp_jax.linalg.native import binding

Names = tuple[str, ...]
# Up to this size, one fused loop is several times faster than XLA's call per matrix.
_TINY = 4


class Formula(NamedTuple):
    a: Names
    b: Names
    c: Names
    conjugate_a: bool
    conjugate_b: bool
    hermitian: bool = False


def contract(formula: str, a: Array, b: Array) -> Array:
    """As `einsum`, with words for axes: `contract("m k, conj(n k) -> m n", a, b)` is a b^H.

    Axes in front of the named ones broadcast, and stay in front.
    """
    return product(_parsed(formula), a, b)


def matmul(a: Inexact[Array, "... m k"], b: Inexact[Array, "... k n"]) -> Inexact[Array, "... m n"]:
    """The product a b."""
    return contract("m k, k n -> m n", a, b)


def times_adjoint(
    a: Inexact[Array, "... m k"], b: Inexact[Array, "... n k"]
) -> Inexact[Array, "... m n"]:
    """The product a b^H."""
    return contract("m k, conj(n k) -> m n", a, b)


def adjoint_times(
    a: Inexact[Array, "... k m"], b: Inexact[Array, "... k n"]
) -> Inexact[Array, "... m n"]:
    """The product a^H b."""
    return contract("conj(k m), k n -> m n", a, b)


def gram(x: Complex[Array, "*batch m n"]) -> Complex[Array, "*batch n n"]:
    """The Gram matrix x^H x, at about half the cost of a product."""
    return product(_parsed("conj(k m), k n -> m n")._replace(hermitian=True), x, x)


def row_gram(x: Complex[Array, "*batch m n"]) -> Complex[Array, "*batch m m"]:
    """The Gram matrix x x^H, at about half the cost of a product."""
    return product(_parsed("m k, conj(n k) -> m n")._replace(hermitian=True), x, x)


def parse(formula: str) -> Formula:
    """The names of the axes of both factors and of the result, and which factors are conjugated."""
    factors, c = formula.split("->")
    a, b = (factor.strip() for factor in factors.split(","))
    names = (tuple(x.removeprefix("conj(").removesuffix(")").split()) for x in (a, b, c))
    return Formula._make([*names, a.startswith("conj("), b.startswith("conj("), False])


@functools.cache
def _parsed(formula: str) -> Formula:
    parsed = parse(formula)
    if any((n in parsed.a) + (n in parsed.b) + (n in parsed.c) < 2 for n in sum(parsed[:3], ())):
        raise ValueError(f"every axis of {formula!r} must appear in at least two of its parts")
    return parsed


def product(formula: Formula, a: Array, b: Array) -> Array:
    """`contract` for a formula that is parsed already."""
    if a.dtype != b.dtype:
        a, b = (x.astype(jnp.result_type(a, b)) for x in (a, b))
    extra = a.ndim - len(formula.a) - (b.ndim - len(formula.b))
    if extra:
        a, b = lax.expand_dims(a, range(-extra)), lax.expand_dims(b, range(extra))
    if all(n == 1 or (name in formula.a and name in formula.c) for name, n in _named(formula.b, b)):
        return _fallback(a, b, formula)[0]  # It is entry by entry, which XLA fuses.
    return _kernel(a, b, formula=formula)[0]


def _named(names: Names, x: Array) -> Iterator[tuple[str, int]]:
    return zip(names, x.shape[x.ndim - len(names) :], strict=True)


def _lengths(formula: Formula, a: Any, b: Any) -> list[dict[str, int]]:
    """Of a, b and c, by name. A leading axis along which a factor is repeated is left out."""
    leading = tuple(map(str, range(a.ndim - len(formula.a))))
    of_a, of_b = (
        dict(zip(leading + names, x.shape, strict=True))
        for names, x in ((formula.a, a), (formula.b, b))
    )
    for name in leading:
        if of_a[name] != of_b[name] and 1 in (of_a[name], of_b[name]):
            del (of_a if of_a[name] == 1 else of_b)[name]
    if any(of_b.get(name, length) != length for name, length in of_a.items()):
        raise TypeError(f"shapes {a.shape} and {b.shape} do not fit {formula.a} and {formula.b}")
    return [of_a, of_b, {name: (of_a | of_b)[name] for name in leading + formula.c}]


def _results(a: Any, b: Any, formula: Formula) -> binding.Results:
    return [(tuple(_lengths(formula, a, b)[2].values()), a.dtype)]


def strides_of(lengths: dict[str, int], unit: int) -> dict[str, int]:
    """By name, the step along each axis of a contiguous array whose entries have `unit` numbers."""
    steps = {}
    for name in reversed(lengths):
        steps[name], unit = unit, unit * lengths[name]
    return steps


def _attributes(a: Any, b: Any, formula: Formula) -> dict[str, Any]:
    """The groups of `contract.h`: batch, rows, depth and columns."""
    of_a, of_b, of_c = arrays = _lengths(formula, a, b)
    unit = 2 if a.dtype.kind == "c" else 1
    strides = [strides_of(lengths, unit) for lengths in arrays]
    axes: list[list[int]] = []
    at_the_end = True
    for name in [*reversed(of_c), *(name for name in reversed(of_a) if name not in of_c)]:
        length = (of_a | of_b)[name]
        if length == 1:
            continue
        at_the_end &= name not in of_a
        if at_the_end and axes and axes[0][3] == unit:  # A gap would force a copy of b.
            at_the_end = strides[1][name] == strides[2][name]
        group = 2 if name not in of_c else 3 if at_the_end else 1 if name not in of_b else 0
        axes.append([group, length, *(steps.get(name, 0) for steps in strides)])
    return {
        "axes": np.array(axes or [[0, 1, 0, 0, 0]], np.int64).ravel(),
        **{name: getattr(formula, name) for name in ("conjugate_a", "conjugate_b", "hermitian")},
    }


def _fallback(a: Array, b: Array, formula: Formula) -> list[Array]:
    """XLA does not vectorise complex arithmetic on CPUs, so this is one real product."""
    of_a, of_b, of_c = _lengths(formula, a, b)
    batch = [name for name in of_c if name in of_a and name in of_b]
    rows, columns = ([name for name in of_c if name not in other] for other in (of_b, of_a))
    depth = [name for name in of_a if name not in of_c]

    def matrices(x: Array, lengths: dict[str, int], *groups: list[str]) -> Array:
        order = [list(lengths).index(name) for group in groups for name in group]
        shape = [math.prod(lengths[name] for name in group) for group in groups]
        return x.reshape(*lengths.values()).transpose(order).reshape(shape)

    a = matrices(jnp.conj(a) if formula.conjugate_a else a, of_a, batch, rows, depth)
    b = matrices(jnp.conj(b) if formula.conjugate_b else b, of_b, batch, depth, columns)
    m, n = a.shape[1], b.shape[2]
    if a.dtype.kind != "c":
        c = a @ b
    elif max(b.shape[1:]) <= _TINY:
        c = (a[..., None] * b[:, None]).sum(-2)
    elif formula.hermitian:  # One product holds the symmetric and the antisymmetric part.
        parts = jnp.concatenate([b.real, b.imag], 1)
        both = parts.mT @ jnp.concatenate([b.real + b.imag, b.imag - b.real], 1)
        c = lax.complex((both + both.mT) / 2, (both - both.mT) / 2)
    else:
        blocks = jnp.concatenate([a.real, a.imag], 1) @ jnp.concatenate([b.real, b.imag], 2)
        c = lax.complex(
            blocks[:, :m, :n] - blocks[:, m:, n:], blocks[:, :m, n:] + blocks[:, m:, :n]
        )
    found = batch + rows + columns
    return [c.reshape([of_c[name] for name in found]).transpose([found.index(n) for n in of_c])]


def product_rule(multiply: Callable, factors: tuple, tangents: list) -> list[Array]:
    """The tangent of `multiply(a, b)`. A tangent of None is zero."""
    (a, b), (da, db) = factors, tangents
    terms = [multiply(x, y) for x, y in ((da, b), (a, db)) if not (x is None or y is None)]
    return [sum(terms[1:], terms[0])]


def _jvp(primals: tuple, tangents: list, formula: Formula) -> list[Array]:
    """Neither term is Hermitian by itself."""
    multiply = functools.partial(product, formula._replace(hermitian=False))
    return product_rule(multiply, primals, tangents)


def _transpose(cotangents: list, factors: list, linear: int, formula: Formula) -> Array:
    """The cotangent of one factor is the product of the result's cotangent with the other."""
    lengths = _lengths(formula, *factors)
    number = {name: f"axis{n}" for n, name in enumerate(lengths[0] | lengths[1])}
    names = [tuple(number[name] for name in each) for each in lengths]
    conjugated, other = (formula.conjugate_a, formula.conjugate_b), 1 - linear
    known = factors[other].reshape(*lengths[other].values())
    pair = [
        (cotangents[0], names[2], conjugated[linear]),
        (known, names[other], conjugated[linear] != conjugated[other]),
    ]
    if names[linear][-1] not in names[other]:  # The kernel's vectors run along the second factor.
        pair.reverse()
    (a, of_a, conjugate_a), (b, of_b, conjugate_b) = pair
    back = Formula(of_a, of_b, names[linear], conjugate_a, conjugate_b)
    return product(back, a, b).reshape(factors[linear].shape)


_kernel = binding.kernel(
    "contract",
    _fallback,
    _results,
    _attributes,
    broadcasts=True,
    derivatives=binding.Derivatives(_jvp, _transpose),
)
