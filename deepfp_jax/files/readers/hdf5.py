"""HDF5 files, and the two dialects that MATLAB v7.3 and Octave's `-hdf5` write in it."""

import dataclasses
import functools
import math
import posixpath
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.files import arrays, tree
from deepfp_jax.files.arrays import Array, Region
from deepfp_jax.files.readers import records, sparse
from deepfp_jax.files.tree import Cells, Contents, Node, Skipped, Struct
from deepfp_jax.system import storage

# Opening the file again for each entry of a large cell would cost more than this is worth.
_READ_AT_ONCE_BYTES = 2**16
_MOST_LINKS = 16
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint", "canonical empty")
_OCTAVE = "OCTAVE_NEW_FORMAT"


def open_hdf5(path: Path, matlab: bool) -> Contents:
    with _opened(path) as file:
        names = [name for name in file if not name.startswith("#")]
        first = _follow(file, names[0]) if names else None
        octave = isinstance(first, h5py.Group) and _OCTAVE in first.attrs

    def load(name: str) -> Node:
        with storage.reading(path, "an array file"), _opened(path) as file:
            walk = _Walk(path, tree.Budget(path, name), matlab or octave)
            return tree.within_limits(lambda: walk.child(file, name, depth=1))

    variables = tree.OnDemand({name: functools.partial(load, name) for name in names})
    if matlab or octave:
        return Contents(path, "MATLAB v7.3" if matlab else "Octave HDF5", "matlab", variables)
    return Contents(path, "HDF5", "hdf5", variables)


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise InputError(f"another program is writing {path}; close the file there") from None


def _follow(group: h5py.Group, name: str) -> Any:
    """The item that a name leads to within the file, or the link at which it leaves the file."""
    steps = [name]
    for _ in range(_MOST_LINKS * tree.MAX_DEPTH):
        link = group.get(steps[0], getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.SoftLink):
            group = group.file if link.path.startswith("/") else group
            steps[:1] = [step for step in link.path.split("/") if step not in ("", ".")]
        elif isinstance(link, h5py.HardLink):
            group = group[steps.pop(0)]
        else:
            return link
        if not steps:
            return group
    return None


@dataclasses.dataclass
class _Walk:
    """Reads one variable. An item that is reached twice is parsed once, and counted twice."""

    path: Path
    budget: tree.Budget
    column_major: bool
    done: dict[int, tuple[Node, int]] = dataclasses.field(default_factory=dict)

    def child(self, group: h5py.Group, name: str, depth: int) -> Node:
        item = _follow(group, name)
        if isinstance(item, h5py.ExternalLink):
            return Skipped(
                f"link to {item.filename}",
                f"{name} in {self.path} is a link to {item.path} in another file, and is not "
                f"followed; give that file, {item.filename}",
            )
        return Skipped("broken link") if item is None else self.node(item, depth)

    def node(self, item: Any, depth: int) -> Node:
        address = h5py.h5o.get_info(item.id).addr
        if address in self.done:
            node, entries = self.done[address]
            self.budget.enter(depth, entries)
            return node
        self.done[address], before = (Skipped("link to itself"), 0), self.budget.entries
        if isinstance(item, h5py.Group):
            node = self._group(item, depth)
        else:
            node = self._dataset(item, depth) if isinstance(item, h5py.Dataset) else Skipped("type")
        self.done[address] = node, self.budget.entries - before
        return node

    def _group(self, group: h5py.Group, depth: int) -> Node:
        self.budget.enter(depth, len(group))
        if _OCTAVE in group.attrs:
            return self._octave(group, depth)
        kind = _attribute(group, "MATLAB_class") or "struct"
        if "MATLAB_sparse" in group.attrs:
            return self._sparse(group, int(group.attrs["MATLAB_sparse"]), "ir", "jc", depth)
        if kind != "struct":
            return Skipped("object")
        fields = {name: self.child(group, name, depth + 1) for name in group}
        # Each field of a struct array is a list of references, with no class of its own.
        listed = [x for x in fields.values() if isinstance(x, Cells) and x.is_struct_array]
        if (
            listed
            and len(listed) == len(fields)
            and all("MATLAB_class" not in group[n].attrs for n in fields)
        ):
            return tree.struct_array(fields)
        return Struct(fields)

    def _octave(self, group: h5py.Group, depth: int) -> Node:
        kind, value = _follow(group, "type"), _follow(group, "value")
        kind = kind[()].decode() if isinstance(kind, h5py.Dataset) else "matrix"
        if kind.endswith("string"):
            return Skipped("text")
        if value is None:
            raise ValueError("a variable has no value")
        if "OCTAVE_EMPTY_MATRIX" in {*group.attrs, *getattr(value, "attrs", ())}:
            return arrays.in_memory(self.path, np.empty((0, 0)))
        if kind.endswith("range"):
            return tree.from_range(self.path, self.budget, *value[()].tolist()[:3])
        if kind.startswith("sparse"):
            return self._sparse(
                value, int(self._values(value, "nr", depth)[0]), "ridx", "cidx", depth
            )
        if kind == "cell":
            shape = tuple(self._values(value, "dims", depth).astype(int).tolist()[::-1])
            self.budget.enter(depth, math.prod(shape))
            numbered = sorted((name for name in value if name != "dims"), key=lambda n: int(n[1:]))
            if len(numbered) != math.prod(shape):
                raise ValueError("a cell lacks entries")
            return Cells(shape, [self.child(value, name, depth + 1) for name in numbered])
        if kind in ("struct", "scalar struct"):
            fields = {name: self.child(value, name, depth + 1) for name in value}
            return tree.struct_array(fields) if kind == "struct" and fields else Struct(fields)
        is_number = kind.endswith(("matrix", "scalar", "bool"))
        return self.child(group, "value", depth) if is_number else Skipped("object")

    def _sparse(self, group: h5py.Group, height: int, rows: str, starts: str, depth: int) -> Node:
        begins, places, values = (
            self._values(group, name, depth) for name in (starts, rows, "data")
        )
        columns = sparse.columns_of(begins, len(places))
        shape = (height, len(begins) - 1)
        return sparse.dense(self.path, self.budget, shape, places.astype(int), columns, values)

    def _values(self, group: h5py.Group, name: str, depth: int) -> np.ndarray:
        node = self.child(group, name, depth)
        return node.read().ravel() if isinstance(node, Array) else np.empty(0)

    def _dataset(self, item: h5py.Dataset, depth: int) -> Node:
        kind = _attribute(item, "MATLAB_class")
        if kind and kind != "cell" and not kind.startswith(_MATLAB_NUMBERS):
            return Skipped("text" if kind == "char" else "object")
        if item.shape is None or (kind and "MATLAB_empty" in item.attrs):
            return arrays.in_memory(self.path, np.empty((0, 0)))
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            self.budget.enter(depth, item.size)
            references, file = np.asarray(item[()]), item.file
            entries = [
                self.node(file[reference], depth + 1) if reference else Skipped("broken link")
                for reference in references.ravel("C" if self.column_major else "F")
            ]
            shape = item.shape[::-1] if self.column_major else item.shape
            return Cells(shape, entries, is_struct_array=self.column_major and not kind)
        if item.dtype.hasobject:
            return Skipped("text" if h5py.check_string_dtype(item.dtype) else "ragged")
        if _has_overlapping_fields(item.dtype):  # h5py would write past its buffer.
            raise ValueError("a bad number type")
        if unknown := _missing_filter(item):
            return Skipped(
                f"packed with {unknown}",
                f"{item.name} in {self.path} is packed with {unknown}, which h5py lacks; save it "
                "with gzip, or import hdf5plugin first",
            )
        try:
            stored = self._array(item)
        except tree.PastLimit as error:  # The rest of its group can still be read.
            return Skipped("past a limit", str(error))
        return records.as_node(arrays.transposed(stored) if self.column_major else stored)

    def _array(self, item: h5py.Dataset) -> Array:
        path, shape, dtype = self.path, item.shape, item.dtype
        if dtype.subdtype:
            return arrays.in_memory(path, self._held(item))
        others = [x.file_name for x in item.virtual_sources()] if item.is_virtual else []
        others = sorted({*others, *(x[0] for x in item.external or ())} - {"."})
        if others:
            return Array(path, shape, dtype, _from_other_files(path, item.name, others))
        if self.budget.unpack(shape, dtype.itemsize) <= _READ_AT_ONCE_BYTES:
            return arrays.in_memory(path, np.asarray(item[()]))
        offset = item.id.get_offset()
        plain = item.id.get_type().equal(h5py.h5t.py_create(dtype))
        if offset is not None and plain and not item.file.userblock_size:
            return arrays.mapped(path, offset, shape, dtype)
        grain = item.chunks or arrays.mapped(path, 0, shape, dtype).grain
        self.budget.hold(item.chunks or (), dtype.itemsize)
        return Array(path, shape, dtype, functools.partial(_fetch, path, item.ref), grain)

    def _held(self, item: h5py.Dataset) -> np.ndarray:
        self.budget.hold(item.shape, item.dtype.itemsize)
        return item[()]


def _fetch(path: Path, key: Any, region: Region) -> np.ndarray:
    with _opened(path) as file:
        return file[key][region]


def _from_other_files(path: Path, name: str, others: list[str]) -> Callable[[Region], np.ndarray]:
    @functools.cache
    def announce() -> None:
        where = f"{posixpath.basename(name)} in {path} takes its numbers from"
        for other in others:  # HDF5 would give zeros.
            if not (path.parent / other).is_file() and not Path(other).is_file():
                raise InputError(f"{where} {other}, which is missing; put it beside that file")
        warn(f"{where} other files: {', '.join(others[:4])}")

    def fetch(region: Region) -> np.ndarray:
        announce()
        return _fetch(path, name, region)

    return fetch


def _attribute(item: Any, name: str) -> str:
    value = item.attrs.get(name, "")
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _has_overlapping_fields(dtype: np.dtype) -> bool:
    fields = sorted((field[1], field[0]) for field in (dtype.base.fields or {}).values())
    starts = [*(offset for offset, _ in fields), dtype.base.itemsize]
    return any(
        offset + kind.itemsize > following or _has_overlapping_fields(kind)
        for (offset, kind), following in zip(fields, starts[1:], strict=True)
    )


def _missing_filter(item: h5py.Dataset) -> str | None:
    if item.chunks is None:
        return None
    settings = item.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return name.decode("utf-8", "replace").partition(";")[0] or f"filter {code}"
    return None
