"""NetCDF 3. Version 4 is HDF5."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.files import arrays, tree
from deepfp_jax.files.tree import Contents, Node, Skipped

_UNWRITTEN = 9.969209968386869e36  # NetCDF's default fill value for floating-point numbers


def open_netcdf(path: Path) -> Contents:
    """Packed values are scaled, and missing ones become NaN."""
    from scipy.io import netcdf_file

    class ReadOnly(netcdf_file):
        def flush(self) -> None:
            """SciPy would take a file's attribute `mode` for its own."""

    def as_node(variable: Any) -> Node:
        if variable.data.dtype.kind == "S":
            return Skipped("text")
        values: Any = np.ma.masked_equal(variable[...], _UNWRITTEN)
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        return arrays.in_memory(path, np.asarray(values))

    tree.Budget(path, "the data").hold((path.stat().st_size,), 2)
    with ReadOnly(io.BytesIO(path.read_bytes()), mmap=False, maskandscale=True) as file:
        variables = {name: as_node(variable) for name, variable in file.variables.items()}
    return Contents(path, "NetCDF 3", "netcdf", variables)
