"""The numeric arrays in a NumPy, MATLAB or HDF5 file: shapes from the header, data on demand."""

import dataclasses
import functools
import math
import mmap
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.system import storage

Region = tuple[slice, ...]
_MAPPED_BYTES = 2**25
_ZIP_HEADER = struct.Struct("<26xHH")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_PICKLED = "which are never unpickled; save one numeric array, such as np.stack(arrays)"


@dataclasses.dataclass(frozen=True)
class Variable:
    """`shape` and regions follow the axis order of the program that wrote the file."""

    path: Path
    shape: tuple[int, ...]
    _read: Callable[[Region], np.ndarray]

    def read(self, region: Region | None = None) -> np.ndarray:
        with storage.reading(self.path, "an array file"):
            return _as_numbers(self._read(region or (slice(None),) * len(self.shape)))


@dataclasses.dataclass(frozen=True)
class Contents:
    origin: str  # "numpy", "matlab" (Octave too) or "hdf5"
    variables: dict[str, Variable]
    pickled: tuple[str, ...] = ()

    def require(self, path: Path, name: str) -> Variable:
        if name in self.pickled:
            raise InputError(f"{name} in {path} holds pickled objects, {_PICKLED}")
        if name not in self.variables:
            raise InputError(f"{path} has no numeric array {name!r}; it has {self.listing()}")
        return self.variables[name]

    def listing(self) -> str:
        return ", ".join(f"{name} {v.shape}" for name, v in self.variables.items()) or "none"


def open_file(path: Path, in_parts: bool = False) -> Contents:
    """Tells the format from the first bytes, so the extension does not matter.

    With `in_parts`, an uncompressed `.npz` is read as needed, and so without its checksum.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file")
    with storage.reading(path, "an array file"):
        with path.open("rb") as file:
            head = file.read(128)
        if not head:
            raise InputError(f"{path} is empty; write it again")
        if head.startswith(b"\x93NUMPY"):
            return _open_npy(path)
        if head.startswith(b"PK"):
            return _open_npz(path, in_parts)
        if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
            raise InputError(f"{path} is gzipped or in Octave's own format; use `save -v7`")
        if head.startswith(b"\x80"):
            raise InputError(f"{path} holds pickled objects, {_PICKLED}")
        if head.startswith(b"MATLAB") and not head.startswith(b"MATLAB 7.3"):
            return _open_mat(path)
        return _open_hdf5(path, matlab=head.startswith(b"MATLAB"))


def _as_numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    if array.dtype.kind in "fc" and array.dtype.itemsize >= 4:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    return array.astype(np.float64)  # MATLAB stores whole-number doubles as small integers.


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "biufc" or set(dtype.names or ()) == {"real", "imag"}


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        _, _, dtype = _npy_header(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, {_PICKLED}")
    if not _is_numeric(dtype):
        return Contents("numpy", {})
    return Contents("numpy", {"array": _mapped_npy(path, 0)})


def _mapped_npy(path: Path, begin: int) -> Variable:
    with path.open("rb") as file:
        file.seek(begin)
        shape, fortran, dtype = _npy_header(file)
        stored = _mapped(path, file.tell(), shape[::-1] if fortran else shape, dtype)
    return _reversed(stored) if fortran else stored


def _member_begins(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_bytes, extra_bytes = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
    return member.header_offset + _ZIP_HEADER.size + name_bytes + extra_bytes


def _open_npz(path: Path, in_parts: bool) -> Contents:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables, pickled = {}, []
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            info = archive.getinfo(member)
            if dtype.hasobject:
                pickled.append(member[:-4])
            elif _is_numeric(dtype) and in_parts and info.compress_type == zipfile.ZIP_STORED:
                variables[member[:-4]] = _mapped_npy(path, _member_begins(path, info))
            elif _is_numeric(dtype):
                variables[member[:-4]] = _loaded_whole(path, shape, functools.partial(load, member))
    return Contents("numpy", variables, tuple(pickled))


def _open_mat(path: Path) -> Contents:
    from scipy import io

    def load(name: str) -> np.ndarray:
        # `mat_dtype` would drop imaginary parts, and `squeeze_me` inner axes.
        return io.loadmat(str(path), appendmat=False, variable_names=[name])[name]

    variables = {
        name: _loaded_whole(path, shape, functools.partial(load, name))
        for name, shape, kind in io.whosmat(str(path), appendmat=False)
        if kind.startswith(_MATLAB_NUMBERS)
    }
    return Contents("matlab", variables)


def _open_hdf5(path: Path, matlab: bool) -> Contents:
    import h5py

    if not matlab and not h5py.is_hdf5(path):
        raise InputError(
            f"{path} is not a NumPy, MATLAB or HDF5 file, or its start is damaged; write it with "
            "np.save, or with `save -v7`"
        )
    variables: dict[str, Variable] = {}
    column_major = set()

    def read(name: str, region: Region) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][region])

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if not _is_numeric(item.dtype) or item.attrs.get("MATLAB_class") == b"char":
            return
        offset = item.id.get_offset()
        plain = item.id.get_type().get_size() == item.dtype.itemsize
        if offset is not None and plain and item.ndim and not item.file.userblock_size:
            variable = _mapped(path, offset, item.shape, item.dtype)
        else:
            variable = Variable(path, item.shape, functools.partial(read, name))
        if octave := "OCTAVE_NEW_FORMAT" in item.parent.attrs:
            name = name.replace("/value", "")
        if matlab or octave:
            column_major.add(name)
        variables[name] = _reversed(variable) if name in column_major else variable

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return Contents("matlab" if column_major else "hdf5", variables)


def _loaded_whole(path: Path, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> Variable:
    once = functools.cache(load)
    return Variable(path, shape, lambda region: np.asarray(once()[region]))


def _reversed(stored: Variable) -> Variable:
    return Variable(stored.path, stored.shape[::-1], lambda region: stored.read(region[::-1]).T)


def _mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Variable:
    """A row-major array on disk, read so that little of the file is ever resident."""

    def read(region: Region) -> np.ndarray:
        if path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
            raise InputError(f"{path} is truncated: its header promises more; copy it again")
        with path.open("rb") as file:
            mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        whole: Any = np.ndarray(shape, dtype, mapping, offset)
        source = whole[(*region, ...)]
        target = np.empty(source.shape, dtype)
        # A region along the last axes is scattered over the whole file: copy it in pieces.
        spans = [n * stride for n, stride in zip(source.shape, source.strides, strict=True)]
        outer = max(
            (axis + 1 for axis, span in enumerate(spans) if span > _MAPPED_BYTES), default=0
        )
        if outer == 0:
            target[...] = source
            return target
        rows = max(_MAPPED_BYTES // source.strides[outer - 1], 1)
        for index in np.ndindex(source.shape[: outer - 1]):
            for first in range(0, source.shape[outer - 1], rows):
                piece = (*index, slice(first, first + rows))
                target[piece] = source[piece]
                if hasattr(mmap, "MADV_DONTNEED"):
                    mapping.madvise(mmap.MADV_DONTNEED)
        return target

    return Variable(path, shape, read)
