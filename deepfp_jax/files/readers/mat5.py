"""MATLAB v5 to v7 files, by MathWorks' "MAT-File Format".

SciPy's reader does not serve here. It cannot list a file that holds a string or a table, it shows
nothing of a struct without loading it, and a damaged type code crashes the process.
"""

import functools
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepfp_jax.files import arrays, tree
from deepfp_jax.files.arrays import Array, Region, Shape
from deepfp_jax.files.readers import sparse
from deepfp_jax.files.tree import Cells, Contents, Node, Skipped
from deepfp_jax.system import storage

_FILE_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _CHAR, _SPARSE, _DOUBLE, _SINGLE, _OPAQUE = 1, 2, 4, 5, 6, 7, 17
_NUMERIC_CLASSES = range(6, 16)
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_HEADER_BYTES = 1024  # enough for the flags, the axes and the name
_INFLATED_AT_ONCE = 2**16


class _Header(NamedTuple):
    kind: int
    is_complex: bool
    is_logical: bool
    shape: Shape
    name: str

    @property
    def dtype(self) -> np.dtype:
        real = np.float32 if self.kind == _SINGLE else np.float64
        return np.result_type(real, np.complex64) if self.is_complex else np.dtype(real)


class _Elements:
    """The tagged elements of a buffer, one after the other."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order, self.at = data, order, 0

    def next(self, whole: bool = True) -> tuple[int, memoryview]:
        kind, length = struct.unpack_from(f"{self.order}II", self.data, self.at)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            kind, length, begin = kind & 0xFFFF, min(kind >> 16, 4), self.at + 4
            self.at += 8
        else:
            begin = self.at + 8
            self.at = begin + length + (0 if kind == _COMPRESSED else -length % 8)
        if whole and begin + length > len(self.data):
            raise EOFError("an element ends early")
        return kind, self.data[begin : begin + length]

    def numbers(self, whole: bool = True) -> np.ndarray:
        kind, data = self.next(whole)
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"unknown type code {kind}")
        dtype = np.dtype(self.order + _NUMBER_TYPES[kind])
        return np.frombuffer(data, dtype, len(data) // dtype.itemsize)

    def header(self) -> _Header:
        (flags,) = struct.unpack_from(f"{self.order}I", self.next()[1])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self.numbers().astype(int).tolist())
        name = bytes(self.next()[1]).decode("utf-8", "replace")
        if not 0 < flags & 0xFF <= _OPAQUE + 1 or min(shape, default=0) < 0:
            raise ValueError("a bad array header")
        return _Header(
            flags & 0xFF, bool(flags & _IS_COMPLEX), bool(flags & _IS_LOGICAL), shape, name
        )


def open_mat(path: Path) -> Contents:
    data = memoryview(arrays.map_file(path))
    order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_FILE_HEADER_BYTES - 2 : _FILE_HEADER_BYTES]))
    if order is None:
        raise storage.truncated(path)
    elements, loaders = _Elements(data[_FILE_HEADER_BYTES:], order), {}
    while elements.at < len(elements.data):
        kind, stored = elements.next()
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"unknown element {kind}")
        variable = _Variable(path, stored, order, kind == _COMPRESSED)
        if variable.header.name:  # MATLAB keeps the insides of objects in one that has no name.
            loaders[variable.header.name] = variable.node
    return Contents(path, "MATLAB v5 to v7", "matlab", tree.OnDemand(loaders))


class _Variable:
    def __init__(self, path: Path, stored: memoryview, order: str, compressed: bool) -> None:
        self.path, self.stored, self.order, self.compressed = path, stored, order, compressed
        self.header = self._beginning(_HEADER_BYTES).header()
        self.budget = tree.Budget(path, self.header.name)

    def node(self) -> Node:
        with storage.reading(self.path, "an array file"):
            return tree.within_limits(self._parsed)

    def _parsed(self) -> Node:
        kind, shape = self.header.kind, self.header.shape
        if kind in (_CELL, _STRUCT):  # Before it is inflated.
            tree.Budget(self.path, self.header.name).enter(1, math.prod(shape))
        elif kind not in _NUMERIC_CLASSES and kind != _SPARSE:
            return _skipped(kind)
        if kind not in _NUMERIC_CLASSES or not self.compressed:
            return self._node(self._whole(), depth=1)
        self.budget.unpack(shape)
        fetcher = functools.cache(
            lambda: self._numbers(elements := self._whole_elements(), elements.header())
        )
        return Array(self.path, shape, self.header.dtype, lambda r: fetcher()(r), peek=self._peek)

    def _beginning(self, count: int) -> _Elements:
        if not self.compressed:
            return _Elements(self.stored[:count], self.order)
        packed = self.stored[: 2 * count + _HEADER_BYTES]
        return _Elements(
            memoryview(zlib.decompressobj().decompress(packed, count + 8))[8:], self.order
        )

    def _peek(self) -> np.ndarray:
        """Imaginary parts come after all real ones, so the next real parts stand in for them."""
        elements = self._beginning(8 * arrays.SAMPLE_ENTRIES)
        elements.header()
        real = elements.numbers(whole=False)
        return arrays.as_complex(real, np.roll(real, 1)) if self.header.is_complex else real

    def _whole_elements(self) -> _Elements:
        return _Elements(self._whole(), self.order)

    def _whole(self) -> memoryview:
        if not self.compressed:
            return self.stored
        tag = zlib.decompressobj().decompress(self.stored[: 2 * _HEADER_BYTES], 8)
        length = 8 + struct.unpack(f"{self.order}II", tag)[1]
        self.budget.hold((length,))
        inflater, data = zlib.decompressobj(), bytearray()
        for begin in range(0, len(self.stored), _INFLATED_AT_ONCE):
            data += inflater.decompress(self.stored[begin : begin + _INFLATED_AT_ONCE])
            if len(data) > length + 8:
                raise ValueError("a variable is longer than its header says")
        if not inflater.eof:
            raise EOFError("a variable ends early")
        return memoryview(data)[8:]

    def _node(self, data: memoryview, depth: int) -> Node:
        if not data:  # An entry that was never set.
            return arrays.in_memory(self.path, np.empty((0, 0)))
        elements = _Elements(data, self.order)
        header = elements.header()
        count = math.prod(header.shape)
        if header.kind in _NUMERIC_CLASSES:
            return Array(self.path, header.shape, header.dtype, self._numbers(elements, header))
        if header.kind == _SPARSE:
            rows, starts, values = (elements.numbers() for _ in range(3))
            if header.is_complex:
                values = arrays.as_complex(values, elements.numbers())
            elif header.is_logical:  # MATLAB mislabels the type of these.
                values = np.ones(len(rows))
            columns = sparse.columns_of(starts, len(rows))
            return sparse.dense(self.path, self.budget, header.shape, rows, columns, values)

        def entry() -> Node:
            return self._node(elements.next()[1], depth + 1)

        if header.kind == _CELL:
            self.budget.enter(depth, count)
            return Cells(header.shape, [entry() for _ in range(count)])
        if header.kind != _STRUCT:
            return _skipped(header.kind)
        width, packed = max(int(elements.numbers()[0]), 1), bytes(elements.next()[1])
        fields = [
            packed[at : at + width].partition(b"\0")[0].decode("utf-8", "replace")
            for at in range(0, len(packed), width)
        ]
        self.budget.enter(depth, count * len(fields))
        if not fields:
            return Skipped("empty struct")
        return tree.structs(
            header.shape, [{name: entry() for name in fields} for _ in range(count)]
        )

    def _numbers(self, elements: _Elements, header: _Header) -> Callable[[Region], np.ndarray]:
        parts = [
            elements.numbers().reshape(header.shape, order="F")
            for _ in range(1 + header.is_complex)
        ]

        def fetch(region: Region) -> np.ndarray:
            values = parts[0][region].astype(header.dtype)
            if header.is_complex:
                values.imag = parts[1][region]
            return values

        return fetch


def _skipped(kind: int) -> Skipped:
    return Skipped("text" if kind == _CHAR else "object")
