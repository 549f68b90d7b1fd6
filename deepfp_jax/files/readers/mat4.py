"""MATLAB v4 files, which have no signature."""

import struct
from pathlib import Path

import numpy as np

from deepfp_jax.files import arrays, tree
from deepfp_jax.files.tree import Contents, Node, Skipped


def begins(head: bytes) -> bool:
    """Whether this is a variable's header: type, rows, columns, complex or not, name."""
    for order in "<>" if len(head) > 21 else "":
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5I", head[:20])
        if kind % 1000 <= 52 and kind < 2000 and imaginary < 2 and 1 < length <= 64:
            return max(rows, columns) < 2**31 and head[20:21].isalpha()
    return False


def open_mat(path: Path) -> Contents:
    from scipy import io, sparse

    def load(name: str, shape: tuple[int, ...], kind: str) -> Node:
        if kind == "char":
            return Skipped("text")
        tree.Budget(path, name).hold(shape, 16)
        values = io.loadmat(str(path), appendmat=False, spmatrix=False, variable_names=[name])[name]
        return arrays.in_memory(
            path, values.toarray() if sparse.issparse(values) else np.asarray(values)
        )

    listed = io.whosmat(str(path), appendmat=False)
    variables = {entry[0]: tree.within_limits(lambda entry=entry: load(*entry)) for entry in listed}  # type: ignore[misc]
    return Contents(path, "MATLAB v4", "matlab", variables)
