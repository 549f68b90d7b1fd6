"""Checks of the arrays that a user passes, each by itself."""

import cmath
import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs.fields import FIELDS, REQUIRED, Field
from deepfp_jax.solution import Values

_PLAIN = {np.ndarray, float, int, type(None)}
LONGEST_SUM = 2**13  # entries. With more, BLAS would wake its threads.
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_INSTEAD_OF_COVARIANCE = {
    "noise": "whiten the channels: with C = L L^H (Cholesky), give L^-1 H and a noise of 1",
    "csi_error": "give the mean of its diagonal",
}


def is_traced(*values: object) -> bool:
    if _PLAIN.issuperset(map(type, values)):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


@contextlib.contextmanager
def tracing(name: str, cure: str) -> Iterator[None]:
    """Around the call of a user's function on traced arrays."""
    try:
        yield
    except _UNTRACEABLE as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"JAX cannot trace {name} ({cause}); {cure}") from error


def is_positive_number(value: Any) -> bool:
    return (isinstance(value, float) or type(value) is int) and 0 < value < 1e300


def as_array(name: str, values: ArrayLike, kinds: str = "iufc") -> Values:
    """An array of one of these NumPy kinds. Real values outside JAX become float64."""
    if type(values) is np.ndarray and values.dtype.kind == "c" and "c" in kinds:
        return values
    traced = is_traced(values)
    convert: Any = jax.numpy.asarray if traced else np.asarray
    try:  # Under `grad`, converting a tracer would copy it.
        array: Values = values if traced and isinstance(values, jax.Array) else convert(values)
    except (TypeError, ValueError, RuntimeError) as error:
        cure = "pass a NumPy array"
        if getattr(values, "requires_grad", False):
            cure = "for a tensor that needs a gradient, use deepfp_jax.torch"
        raise InputError(f"{name} is not an array ({error}); {cure}") from None
    if array.dtype.kind not in kinds:
        wanted = "real or complex numbers" if "c" in kinds else "real numbers"
        if kinds == "b":
            wanted = "booleans, such as `mask != 0` or the result of choose_clusters"
        raise InputError(f"{name} has type {array.dtype}; give {wanted}")
    keeps_type = kinds == "b" or ("c" in kinds and array.dtype.kind in "fc" and array.itemsize >= 4)
    return array if traced or keeps_type else array.astype(np.float64)


def as_unknowns(name: str, start: ArrayLike, where: str) -> Values:
    """The start of real numbers that are to be optimised, for use in the function `where`."""
    if np.iscomplexobj(values := as_array(name, start)):
        raise InputError(
            f"{name} is complex; give real numbers, such as phases or real and imaginary parts, "
            f"and form the complex ones in {where}"
        )
    require_finite(name, values)
    return values


def as_field(name: str, given: ArrayLike, like: str = "") -> Values:
    """Checks the values by the row `name` of `FIELDS` or, if there is none, by the row `like`."""
    field = FIELDS.get(name) or FIELDS[like]
    if name in REQUIRED and is_positive_number(given):
        return np.array(given, float)  # The checks below would take as long as a small solve.
    try:
        return _checked(name, field, as_array(name, given, field.kinds))
    except InputError as error:
        raise InputError(f"{error}{covariance_cure(name, given)}") from None


def covariance_cure(name: str, given: Any) -> str:
    """A sentence to append, if a variance seems to be given as Hermitian matrices."""
    if name not in _INSTEAD_OF_COVARIANCE or not isinstance(given, np.ndarray | list | jax.Array):
        return ""
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        values = np.asarray(given)
        for x in (values, values.T):  # MATLAB has the matrix's axes first.
            is_square = x.ndim > 1 and x.shape[-1] == x.shape[-2] > 1
            if is_square and (x.diagonal(0, -2, -1).real > 0).all():
                is_hermitian = abs(x - x.conj().mT).max() <= 1e-5 * abs(x).max()
                if is_hermitian and (x != x[..., :1, :1]).any():
                    return f". If it is a covariance matrix, {_INSTEAD_OF_COVARIANCE[name]}"
    return ""


def _checked(name: str, field: Field, values: Values) -> Values:
    if is_traced(values):
        return values
    absent = np.inf if name == "power" else field.absent  # `solve` knows if it needs a budget.
    require_finite(name, np.where(values == absent, 0, values) if absent else values)
    if (values <= 0 if name == "noise" else values < 0).any():
        bound = "above zero" if name == "noise" else "zero or more"
        wanted = ", ".join(filter(None, (bound, field.unit)))
        raise InputError(f"{name} holds {values.min():g}; give values {wanted}")
    if name == "max_streams" and (parts := values[values != np.floor(values)]).size:
        raise InputError(f"{name} holds {parts[0]:g}; give whole numbers")
    return values


def as_mask(given: ArrayLike, core: tuple[int, ...], axes: str) -> Values:
    """Only a single value broadcasts: a list of cells must not pass for a mask."""
    mask = as_array("served_by", given, "b")
    if mask.ndim and mask.shape[-len(core) :] != core:
        raise InputError(
            f"served_by has shape {mask.shape}; give [..., {axes}], which ends in {core} here, or "
            "True for all"
        )
    return mask if mask.ndim else mask & np.ones(core, bool)


def require_finite(name: str, values: Values) -> None:
    if is_traced(values):
        return
    values = np.asarray(values)
    if values.size <= LONGEST_SUM and cmath.isfinite(np.vdot(values, values)):
        return
    # A sum finds NaN and Inf without a temporary as large as the input.
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    for index in np.argwhere(~np.isfinite(values))[:1]:
        where = f" at index {tuple(index.tolist())}" if values.ndim else ""
        raise InputError(f"{name} holds {values[tuple(index)]}{where}; give finite values")


def require_floors_under_caps(floors: "Values | None", caps: "Values | None") -> None:
    if floors is None or caps is None or is_traced(floors, caps):
        return
    floors, caps = np.broadcast_arrays(floors, caps)
    for index in map(tuple, np.argwhere(floors > caps)[:1].tolist()):
        where = f" at index {index}" if index else ""
        raise InputError(
            f"min_rate {floors[index]:g} is above max_rate {caps[index]:g}{where}; lower the "
            "floor or raise the cap"
        )
