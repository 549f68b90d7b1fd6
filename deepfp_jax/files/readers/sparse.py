"""MATLAB's and Octave's sparse matrices, as the dense ones that they stand for."""

from pathlib import Path

import numpy as np

from deepfp_jax.files import arrays, tree
from deepfp_jax.files.arrays import Array, Shape


def columns_of(starts: np.ndarray, stored: int) -> np.ndarray:
    """Each stored entry's column, from where every column starts."""
    return np.searchsorted(starts, np.arange(min(int(starts[-1]), stored)), side="right") - 1


def dense(
    path: Path,
    budget: tree.Budget,
    shape: Shape,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> Array:
    def load() -> np.ndarray:
        budget.hold(shape, values.dtype.itemsize)
        matrix = np.zeros(shape, values.dtype)
        matrix[rows[: len(columns)], columns] = values[: len(columns)]
        return matrix

    return arrays.loaded_whole(path, shape, values.dtype, load, lambda: np.append(values, 0))
