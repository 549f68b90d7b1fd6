"""A frequency axis cut into subbands of `length` subcarriers. The last subband may be shorter."""

from typing import Any

import numpy as np


def subband_of(subcarriers: int, length: int) -> np.ndarray:
    """`[subcarrier]`: the subband that holds each."""
    return np.arange(subcarriers) // length


def lengths(subcarriers: int, length: int) -> np.ndarray:
    """`[subband]`: the number of subcarriers in each."""
    return np.bincount(subband_of(subcarriers, length))


def cut(subcarriers: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """`[subband, length]`: the subcarriers of each subband, and their shares of its mean.

    A short subband repeats its last subcarrier, with a share of zero.
    """
    places = np.arange(-(-subcarriers // length) * length).reshape(-1, length)
    exists = places < subcarriers
    return np.minimum(places, subcarriers - 1), exists / exists.sum(-1, keepdims=True)


def joined(values: Any, axis: int, subcarriers: int) -> Any:
    """The inverse of `cut`: the axes `axis` and `axis + 1` become one frequency axis."""
    whole = values.reshape(*values.shape[:axis], -1, *values.shape[axis + 2 :])
    return whole[(*[slice(None)] * axis, slice(subcarriers))]


def reduce(operation: np.ufunc, values: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Combines the subcarriers of each subband, for example with `np.minimum`."""
    return operation.reduceat(values, np.arange(0, values.shape[axis], length), axis)


def mean(values: np.ndarray, length: int, axis: int) -> np.ndarray:
    """The mean over each subband."""
    counts = lengths(values.shape[axis], length).reshape(-1, *(1,) * (values.ndim - axis - 1))
    return reduce(np.add, values, length, axis) / counts
