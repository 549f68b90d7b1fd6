"""A model's weights as one buffer, which is quicker to pass to a program than its many arrays."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import lax

from deepfp_jax.algorithms.base import Params


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["buffer", "others"],
    meta_fields=["structure", "shapes"],
)
@dataclasses.dataclass(frozen=True)
class Packed:
    buffer: Any  # `[layer, n]`: all arrays of float32
    others: list  # XLA would copy a complex part of a buffer number by number.
    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]  # of each array in one layer, if it is in the buffer


def packed(params: Params) -> Packed:
    leaves, structure = jax.tree.flatten(params)
    rows = [np.asarray(x).reshape(len(x), -1) for x in leaves if x.dtype == np.float32]
    others = [x for x in leaves if x.dtype != np.float32]
    shapes = tuple(x.shape[1:] if x.dtype == np.float32 else None for x in leaves)
    return Packed(np.concatenate(rows, 1) if rows else None, others, structure, shapes)


def unpacked(layer: Params | Packed) -> Params:
    """The weights of one layer."""
    if not isinstance(layer, Packed):
        return layer
    buffer = lax.optimization_barrier(layer.buffer)  # Neighbouring slices then merge.
    others, leaves, end = iter(layer.others), [], 0
    for shape in layer.shapes:
        first, end = end, end + (0 if shape is None else math.prod(shape))
        leaves.append(next(others) if shape is None else buffer[first:end].reshape(shape))
    return layer.structure.unflatten(leaves)
