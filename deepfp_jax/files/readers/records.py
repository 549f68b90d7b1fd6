"""Arrays of any NumPy type as nodes: numbers, real and imaginary pairs, and other records."""

import dataclasses
from typing import Any

import numpy as np

from deepfp_jax.files import arrays, names
from deepfp_jax.files.arrays import Array, Region
from deepfp_jax.files.tree import Node, Skipped, Struct

_NUMBERS = "biufc"


def as_node(array: Array) -> Node:
    dtype = array.dtype
    if dtype.kind in _NUMBERS:
        return array
    if not dtype.names:
        return Skipped("text" if dtype.kind in "SUTO" else "not numbers")
    if len(dtype.names) == 2 and all(dtype[name].kind in "iuf" for name in dtype.names):
        for real, imag in names.complex_pairs(dtype.names).items():
            single = all(dtype[n].kind == "f" and dtype[n].itemsize == 4 for n in dtype.names)
            return arrays.converted(
                array,
                np.dtype(np.complex64 if single else np.complex128),
                lambda x, real=real, imag=imag: arrays.as_complex(x[real], x[imag]),  # type: ignore[misc]
            )
    return Struct({name: as_node(_field(array, name)) for name in dtype.names})


def _field(array: Array, name: str) -> Array:
    dtype, rank = array.dtype[name], len(array.shape)

    def fetch(region: Region) -> np.ndarray:
        values: Any = array.fetch(region[:rank])
        return values[name][(..., *region[rank:])]

    grain = array.grain and array.grain + dtype.shape
    return dataclasses.replace(
        array,
        shape=array.shape + dtype.shape,
        dtype=dtype.base,
        fetch=fetch,
        grain=grain,
        peek=None,
    )
