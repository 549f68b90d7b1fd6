"""Checks of the arrays that a user passes, each by itself."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.solution import Values

_LINEAR = ", in linear units (x dBm is 10 ** (x / 10) mW)"
_UNITS = {
    "weights": "",
    "csi_error": ", as a linear variance in the unit of |channels|^2 and not in dB",
    "min_rate": ", in bit/s/Hz",
    "max_rate": ", in bit/s/Hz",
}


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_array(name: str, values: ArrayLike, kinds: str) -> Values:
    if is_traced(values):
        array: Values = jax.numpy.asarray(values)
    else:
        try:
            array = np.asarray(values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} is not an array ({error}); pass a NumPy array") from None
    if array.dtype.kind not in kinds:
        wanted = "real or complex" if "c" in kinds else "real"
        raise InputError(f"{name} has type {array.dtype}; give {wanted} numbers")
    if is_traced(array) or ("c" in kinds and array.dtype.kind in "fc" and array.itemsize >= 4):
        return array
    return array.astype(np.float64)


def as_level(name: str, given: ArrayLike) -> Values:
    """Checks a power, weight, variance or rate of this name. A cap of infinity is none."""
    values = as_array(name, given, "biuf" if name == "weights" else "iuf")
    no_cap = name == "max_rate" and not is_traced(values)
    require_sign(name, np.where(values == np.inf, 0, values) if no_cap else values)
    return values


def as_mask(given: ArrayLike, core: tuple[int, ...], axes: str) -> Values:
    """Only a single value broadcasts: a list of cells must not pass for a mask."""
    try:
        mask: Values = jax.numpy.asarray(given) if is_traced(given) else np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"served_by is not an array ({error}); pass a NumPy array") from None
    if mask.dtype != np.bool_:
        raise InputError(
            f"served_by has type {mask.dtype}; give booleans, such as `mask != 0` or the result "
            "of choose_clusters"
        )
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
    # A sum finds NaN and Inf without a temporary as large as the input.
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    for index in np.argwhere(~np.isfinite(values))[:1]:
        where = f" at index {tuple(index.tolist())}" if values.ndim else ""
        raise InputError(f"{name} holds {values[tuple(index)]}{where}; give finite values")


def require_floors_under_caps(floors: Values, caps: Values) -> None:
    if is_traced(floors, caps):
        return
    floors, caps = np.broadcast_arrays(floors, caps)
    for index in map(tuple, np.argwhere(floors > caps)[:1].tolist()):
        where = f" at index {index}" if index else ""
        raise InputError(
            f"min_rate {floors[index]:g} is above max_rate {caps[index]:g}{where}; lower the "
            "floor or raise the cap"
        )


def require_sign(name: str, values: Values) -> None:
    require_finite(name, values)
    if not is_traced(values) and (values <= 0 if name == "noise" else values < 0).any():
        bound = "above zero" if name == "noise" else "zero or more"
        hint = _UNITS.get(name, _LINEAR)
        raise InputError(f"{name} holds {values.min():g}; give values {bound}{hint}")
