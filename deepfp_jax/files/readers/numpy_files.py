"""`.npy` and `.npz`."""

import functools
import math
import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files import arrays, tree
from deepfp_jax.files.arrays import Array
from deepfp_jax.files.readers import records
from deepfp_jax.files.tree import Contents, Node, Skipped
from deepfp_jax.system import storage

_ZIP_HEADER = struct.Struct("<26xHH")
_ENCRYPTED = 1
PICKLED = (
    "holds pickled objects, which are never unpickled; save one numeric array, such as "
    "np.stack(arrays)"
)
PYTORCH = (
    "is a PyTorch file, which is never unpickled; save the tensor with "
    'np.save("h.npy", h.detach().cpu().numpy())'
)


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        if _header(file)[2].hasobject:
            raise InputError(f"{path} {PICKLED}")
    node = tree.within_limits(lambda: records.as_node(_mapped(path, "array", 0)))
    return Contents(path, "NumPy .npy", "numpy", {"array": node})


def open_zip(path: Path, in_parts: bool) -> Contents:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if any(member.filename.endswith("data.pkl") for member in members):
        raise InputError(f"{path} {PYTORCH}")
    if any(member.filename in ("xl/workbook.xml", "content.xml") for member in members):
        raise InputError(f"{path} is a spreadsheet; save the sheet as CSV")
    stored = [member for member in members if member.filename.endswith(".npy")]
    if len(stored) == 0 < len(members) or any(m.flag_bits & _ENCRYPTED for m in stored):
        raise InputError(f"{path} is a zip archive that NumPy did not write; unpack it first")
    tree.Budget(path, "the archive").enter(1, len(stored))
    with zipfile.ZipFile(path) as archive:
        variables = {
            member.filename[:-4]: tree.within_limits(
                functools.partial(_member, path, archive, member, in_parts)
            )
            for member in stored
        }
    return Contents(path, "NumPy .npz", "numpy", variables)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _mapped(path: Path, name: str, begin: int) -> Array:
    with path.open("rb") as file:
        file.seek(begin)
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if path.stat().st_size < offset + tree.Budget(path, name).unpack(shape, dtype.itemsize):
        raise storage.truncated(path)
    stored = arrays.mapped(path, offset, shape[::-1] if fortran else shape, dtype)
    return arrays.transposed(stored) if fortran else stored


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, in_parts: bool) -> Node:
    name = member.filename[:-4]
    with archive.open(member) as file:
        shape, _, dtype = _header(file)
    if dtype.hasobject:
        return Skipped("pickled", f"{name} in {path} {PICKLED}")
    budget = tree.Budget(path, name)
    if member.file_size < budget.unpack(shape, dtype.itemsize):
        raise storage.truncated(path)
    if in_parts and member.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as file:
            file.seek(member.header_offset)
            skipped = _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
        return records.as_node(_mapped(path, name, member.header_offset + skipped))

    def load() -> np.ndarray:
        budget.hold(shape, dtype.itemsize)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def peek() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            _header(file)
            count = min(arrays.SAMPLE_ENTRIES, math.prod(shape))
            return np.frombuffer(file.read(count * dtype.itemsize), dtype)

    return records.as_node(arrays.loaded_whole(path, shape, dtype, load, peek))
