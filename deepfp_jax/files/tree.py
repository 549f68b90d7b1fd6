"""What a file holds: arrays inside cells and structs. Every reader builds this one tree."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files.arrays import Array, Shape, in_memory
from deepfp_jax.system import machine

MAX_DEPTH = 32
MAX_ENTRIES = 2**23  # of the cells and fields in one variable
MAX_AXES = 32
MAX_BYTES_AT_ONCE = 2**35
# Deflate packs at most 1,032 to 1. Small arrays are exempt.
MAX_RATIO, _EXEMPT_BYTES = 2000, 2**30

Node: TypeAlias = "Array | Cells | Struct | Skipped"


@dataclasses.dataclass(frozen=True, slots=True)
class Skipped:
    """Something that is not read. With a `refusal`, it might have been the channels."""

    kind: str
    refusal: str | None = None


@dataclasses.dataclass(frozen=True, slots=True)
class Struct:
    """Also a group, and the file itself."""

    fields: Mapping[str, Node]


@dataclasses.dataclass(frozen=True, slots=True)
class Cells:
    """A cell array or a struct array, with its entries in column-major order."""

    shape: Shape
    entries: Sequence[Node]
    is_struct_array: bool = False

    @property
    def axes(self) -> Shape:
        """Those that stacking adds. A row or a column adds one."""
        return (len(self.entries),) if len(self.shape) == 2 and 1 in self.shape else self.shape


@dataclasses.dataclass(frozen=True)
class Contents:
    path: Path
    format: str
    origin: str  # "numpy", "matlab" (Octave too), "hdf5", "netcdf", "json" or "text"
    variables: Mapping[str, Node]
    beside: tuple[str, ...] = ()  # the variables of a table that are not its channels


class OnDemand(Mapping[str, Node]):
    """Variables that are parsed on first use, so that those beside the channels cost nothing."""

    def __init__(self, loaders: Mapping[str, Callable[[], Node]]) -> None:
        self._loaders = {name: functools.cache(load) for name, load in loaders.items()}

    def __getitem__(self, name: str) -> Node:
        return self._loaders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._loaders

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)


class PastLimit(InputError):
    """One variable is refused. The others of its file can still be read."""


class Budget:
    """The limits on one variable, checked on what its headers declare."""

    def __init__(self, path: Path, name: str) -> None:
        self.where, self.entries = f"{name} in {path}", 0
        self._file_bytes = path.stat().st_size

    def enter(self, depth: int, entries: int) -> None:
        self.entries += entries
        if depth > MAX_DEPTH:
            self._refuse(f"is nested past the limit of {MAX_DEPTH} levels", "less deeply")
        if self.entries > MAX_ENTRIES:
            self._refuse(f"is past the limit of {MAX_ENTRIES:,} cells and fields", "as one array")

    def unpack(self, shape: Shape, itemsize: int = 1) -> int:
        needed = math.prod(shape) * itemsize
        if len(shape) > MAX_AXES or min(shape, default=0) < 0:
            raise ValueError(f"an array of shape {shape[:8]}")
        if needed > max(_EXEMPT_BYTES, MAX_RATIO * self._file_bytes):
            self._refuse(
                f"unpacks to {needed / 1e9:,.1f} GB, past the size limit of {MAX_RATIO:,} times "
                "its file",
                "again, without unwritten parts",
            )
        return needed

    def hold(self, shape: Shape, itemsize: int = 1) -> None:
        """For what has to be in memory at once."""
        needed = self.unpack(shape, itemsize)
        if needed > _EXEMPT_BYTES and needed > (
            room := min(MAX_BYTES_AT_ONCE, machine.free_memory())
        ):
            self._refuse(
                f"unpacks to {needed / 1e9:,.1f} GB at once, past the size limit of "
                f"{room / 1e9:.1f} GB",
                "as .npy, HDF5 or with `save -v7.3`, which are read in parts",
            )

    def _refuse(self, cause: str, cure: str) -> None:
        raise PastLimit(f"{self.where} {cause}; save the channels {cure}")


def within_limits(parse: Callable[[], Node]) -> Node:
    try:
        return parse()
    except PastLimit as error:
        return Skipped("past a limit", str(error))


def structs(shape: Shape, rows: Sequence[Mapping[str, Node]]) -> Node:
    """A struct array, of which one of a single entry is simply a struct."""
    entries = [Struct(row) for row in rows]
    return entries[0] if len(entries) == 1 else Cells(shape, entries, is_struct_array=True)


def struct_array(fields: Mapping[str, Node]) -> Node:
    """From one cell per field."""
    columns = [column for column in fields.values() if isinstance(column, Cells)]
    entries = zip(*(column.entries for column in columns), strict=True)
    return structs(columns[0].shape, [dict(zip(fields, row, strict=True)) for row in entries])


def from_range(path: Path, budget: Budget, first: float, last: float, step: float) -> Array:
    """Octave stores `1:6` as these three numbers."""
    count = max(math.floor((last - first) / step + 1e-9) + 1, 0) if step else 0
    budget.hold((count,), 8)
    return in_memory(path, first + step * np.arange(count)[None])
