"""Products in which an integer array says which matrix each entry meets, or is added to.

They cost as much as their entries, however unevenly those spread over the matrices.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.linalg import contraction
from deepfp_jax.linalg.contraction import Formula, Names
from deepfp_jax.linalg.native import binding


class Picking(NamedTuple):
    """The index has the axes `entries`, and picks one of `matrices` along the axis `picked`."""

    entries: Names
    picked: str
    matrices: int


def contract(formula: str, a: Array, b: Array, index: Array, picking: Picking) -> Array:
    """As `contraction.contract`, where one of the three arrays begins with the axis `picked`.

    For entries "e" and picked "g", "e m k, g k n -> e m n" is a[e] b[index[e]], and "e m k, e k n
    -> g m n" is the sum of a[e] b[e] over the e with index[e] = g. An index of -1 picks nothing.
    """
    kind = jnp.result_type(a, b)
    parsed = contraction.parse(formula)
    return _product(parsed, picking, a.astype(kind), b.astype(kind), index.astype(jnp.int32))


def gram_of_products(a: Array, b: Array, index: Array | None = None, groups: int = 0) -> Array:
    """`[group, n, n]`: the sum of (a b)^H (a b) over the entries of each group.

    a is `[row, column, m, k]`, b is `[row, column, k, n]`, and `index` `[row, column]` names the
    groups. Without it, each column is a group.
    """
    kind, by_column = jnp.result_type(a, b), index is None
    if index is None:
        index = jax.lax.broadcasted_iota(jnp.int32, b.shape[:2], 1)
        groups = b.shape[1]
    a = jnp.broadcast_to(a.astype(kind), b.shape[:2] + a.shape[2:])
    gram = _gram if b.shape[-1] > 1 else _gram_fallback  # A tile for each number would be slower.
    return gram(a, b.astype(kind), index.astype(jnp.int32), groups=groups, by_column=by_column)[0]


def _product(formula: Formula, picking: Picking, a: Array, b: Array, index: Array) -> Array:
    """Puts the formula in the kernel's form, in which b is picked or has the result's last axis."""
    if picking.picked in formula.a or (picking.picked in formula.c and formula.c[-1] in formula.a):
        a, b = b, a
        formula = Formula(formula.b, formula.a, formula.c, formula.conjugate_b, formula.conjugate_a)
    summed = () if picking.picked in formula.c else _without(picking.entries, formula.c)
    formula = formula._replace(c=formula.c[:-1] + summed + formula.c[-1:])
    found = _kernel(a, b, index, formula=formula, picking=picking)[0]
    if not summed:
        return found
    terms = found.reshape(*found.shape[: -len(summed) - 1], -1, found.shape[-1])
    return contraction.contract("k, k n -> n", jnp.ones(terms.shape[-2], terms.dtype), terms)


def _without(names: Names, others: Names) -> Names:
    return tuple(name for name in names if name not in others)


def _lengths(a: Any, b: Any, index: Any, formula: Formula, picking: Picking) -> list[dict]:
    """Of a, b, c and the index, by name. All have the same leading axes."""
    leading = tuple(map(str, range(index.ndim - len(picking.entries))))
    of_a, of_b, of_index = (
        dict(zip(leading + names, x.shape, strict=True))
        for names, x in ((formula.a, a), (formula.b, b), (picking.entries, index))
    )
    every = of_a | of_b | of_index | {picking.picked: picking.matrices}
    if not all(each.items() <= every.items() for each in (of_a, of_b, of_index)):
        raise TypeError(f"shapes {a.shape}, {b.shape} and {index.shape} do not fit {formula[:3]}")
    return [of_a, of_b, {name: every[name] for name in leading + formula.c}, of_index]


def _results(a: Any, b: Any, index: Any, **static: Any) -> binding.Results:
    return [(tuple(_lengths(a, b, index, **static)[2].values()), a.dtype)]


def _attributes(a: Any, b: Any, index: Any, formula: Formula, picking: Picking) -> dict[str, Any]:
    """The groups of `contract.h`: rows, depth, columns and the index's axes."""
    *arrays, of_index = _lengths(a, b, index, formula, picking)
    strides = [contraction.strides_of(each, 1 + (a.dtype.kind == "c")) for each in arrays]
    in_a, in_b, in_c = (_without(x, (*of_index, picking.picked)) for x in formula[:3])
    rows, depth, columns = _without(in_c, in_b), _without(in_a, in_c), _without(in_c, in_a)
    is_last = formula.c[len(formula.c) - len(columns) :] == columns
    if not is_last or len(rows + columns) < len(in_c) or _without(in_b, columns + depth):
        raise ValueError(f"{formula[:3]} is not one matrix product for each entry")
    every = arrays[0] | arrays[1] | of_index
    axes = [
        [group, every[name], *(steps.get(name, 0) for steps in strides)]
        for group, names in enumerate((rows, depth, columns, tuple(of_index)), 1)
        for name in reversed(names)
    ]
    return {
        "axes": np.array(axes, np.int64).ravel(),
        "conjugate_a": formula.conjugate_a,
        "conjugate_b": formula.conjugate_b,
        "picks_c": picking.picked in formula.c,
        "count": np.int64(math.prod(index.shape[: -len(picking.entries)])),
        "matrices": np.int64(picking.matrices),
    }


def _fallback(a: Array, b: Array, index: Array, formula: Formula, picking: Picking) -> list[Array]:
    """Each entry gets its own copy of the picked matrix."""
    if index.ndim > len(picking.entries):
        return jax.vmap(functools.partial(_fallback, formula=formula, picking=picking))(a, b, index)
    index = jnp.where(index < 0, picking.matrices, index)
    if picking.picked in formula.b:
        each = b.at[index].get(mode="fill", fill_value=0)
        return [contraction.product(formula._replace(b=picking.entries + formula.b[1:]), a, each)]
    each = contraction.product(formula._replace(c=picking.entries + formula.c[1:]), a, b)
    zeros = jnp.zeros_like(each, shape=(picking.matrices, *each.shape[index.ndim :]))
    return [zeros.at[index].add(each, mode="drop")]


def _jvp(primals: tuple, tangents: list, formula: Formula, picking: Picking) -> list[Array]:
    multiply = functools.partial(_product, formula, picking, index=primals[2])
    return contraction.product_rule(multiply, primals[:2], tangents[:2])


def _transpose(
    cotangents: list, arrays: list, linear: int, formula: Formula, picking: Picking
) -> Array:
    """The cotangent of one factor is the product of the result's cotangent with the other."""
    conjugated, other = (formula.conjugate_a, formula.conjugate_b), 1 - linear
    names = (formula.a, formula.b)
    flipped = conjugated[linear] != conjugated[other]
    back = Formula(formula.c, names[other], names[linear], conjugated[linear], flipped)
    return _product(back, picking, cotangents[0], arrays[other], arrays[2])


def _gram_fallback(a: Array, b: Array, index: Array, groups: int, by_column: bool) -> list[Array]:
    if by_column:
        rows = contraction.contract("row group m k, row group k n -> group row m n", a, b)
        return [contraction.gram(rows.reshape(*rows.shape[:-3], -1, rows.shape[-1]))]
    rows, picking = contraction.matmul(a, b), Picking(("row", "column"), "group", groups)
    formula = "conj(row column m i), row column m j -> group i j"
    return [contract(formula, rows, rows, index, picking)]


_kernel = binding.kernel(
    "indexed", _fallback, _results, _attributes, derivatives=binding.Derivatives(_jvp, _transpose)
)
_gram = binding.kernel(
    "gram",
    _gram_fallback,
    lambda _, b, index, groups, **__: [((*index.shape[:-2], groups, *b.shape[-1:] * 2), b.dtype)],
)
