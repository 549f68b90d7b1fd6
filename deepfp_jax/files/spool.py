"""Copies an array once to a temporary file, where its own order would make every block read it all.

The source is read in slabs of whole grains, and each slab is written with its problems outermost.
"""

import itertools
import math
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files import arrays
from deepfp_jax.files.arrays import Array, Region
from deepfp_jax.system import shortages

_SLAB_ENTRIES = 2**22
_TOLERATED_WASTE = 1.5
_FREE_ENTRIES = 2**16


def if_scattered(array: Array, batch_axes: Sequence[int], block: Region) -> Array:
    """`block` is one of the regions that will be read."""
    if array.grain is None:
        return array
    wanted = [len(part) for part in arrays.ranges(block, array.shape)]
    touched = map(
        min, (n + step - 1 for n, step in zip(wanted, array.grain, strict=True)), array.shape
    )
    if math.prod(touched) <= _TOLERATED_WASTE * math.prod(wanted) + _FREE_ENTRIES:
        return array
    try:
        return _spooled(array, array.grain, batch_axes)
    except OSError as error:
        raise InputError(
            f"{array.path} must be reordered through {tempfile.gettempdir()} "
            f"({shortages.lacks_disk(error) or error}); set TMPDIR to a folder with "
            f"{array.size * array.dtype.itemsize / 1e9:.1f} GB free"
        ) from None


def _spooled(array: Array, grain: arrays.Shape, batch_axes: Sequence[int]) -> Array:
    order = [*batch_axes, *(axis for axis in range(len(grain)) if axis not in batch_axes)]
    box = arrays.grown(grain, array.shape, _SLAB_ENTRIES, order[::-1])
    file = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the array.

    def fetch(region: Region) -> np.ndarray:
        wanted = arrays.ranges(region, array.shape)
        block = np.empty([len(wanted[axis]) for axis in order], array.dtype)
        touched = (range(w.start // b * b, w.stop, b) for w, b in zip(wanted, box, strict=True))
        for corner in itertools.product(*touched):
            source, target = [], []
            for axis in order:
                part, first = wanted[axis], corner[axis]
                low, high = max(part.start, first), min(part.stop, first + box[axis])
                source.append(slice(low - first, high - first))
                target.append(slice(low - part.start, high - part.start))
            block[tuple(target)] = slabs[corner].fetch(tuple(source))
        return block.transpose(np.argsort(order))

    weakref.finalize(fetch, file.close)
    slabs = {}
    for corner in itertools.product(*map(range, (0,) * len(box), array.shape, box)):
        slab = array.read(arrays.box_at(corner, box)).astype(array.dtype, copy=False)
        slab = np.ascontiguousarray(slab.transpose(order))
        slabs[corner] = arrays.mapped(Path(), file.tell(), slab.shape, slab.dtype, file)
        file.write(slab.data)
    file.flush()
    return Array(array.path, array.shape, array.dtype, fetch)
