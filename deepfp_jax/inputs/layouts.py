"""The named axes of a stored array, and the move to the library's order."""

import dataclasses
import functools
import math
from types import ModuleType
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError, require_count, warn
from deepfp_jax.inputs import bands

BATCH_AXES = ("batch", "time", "freq")
LINK_AXES = ("cell", "user", "bs", "rx", "tx")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The name and length of each axis of a stored array.

    With `subband`, a problem is a run of that many subcarriers, and `freq` is the last batch axis.

    Attributes:
      groups: the lengths into which each axis of the file is split.
      picked: the users that are read, and how many the file has.
    """

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    subband: int | None = None
    groups: tuple[tuple[int, ...], ...] = ()
    picked: tuple[tuple[int, ...], int] | None = None
    conjugate: bool = False
    is_complex: bool = True

    def __str__(self) -> str:
        return " ".join(f"{axis}={n}" for axis, n in zip(self.axes, self.shape, strict=True))

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def flat_users(self) -> bool:
        return "cell" not in self.axes

    @property
    def users(self) -> int:
        """In the whole network."""
        return self.size("cell") * self.size("user")

    @property
    def batch_axes(self) -> list[int]:
        found = [position for position, axis in enumerate(self.axes) if axis in BATCH_AXES]
        return sorted(found, key=lambda position: self.step(position) > 0)

    def step(self, position: int) -> int:
        """The subband's length on the axis that is cut into subbands, and 0 on any other."""
        return (self.subband or 0) * (self.axes[position] == "freq")

    def length(self, position: int) -> int:
        """Of an axis, with `freq` counted in subbands."""
        return -(-self.shape[position] // (self.step(position) or 1))

    @functools.cached_property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.batch_axes))

    @property
    def problems(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def subcarriers(self) -> np.ndarray:
        """`[problem]`: how many each has."""
        return np.resize(bands.lengths(self.size("freq"), self.subband or 1), self.problems)

    @property
    def longest_subband(self) -> int:
        return min(self.subband or 1, self.size("freq"))

    @functools.cached_property
    def has_columns(self) -> bool:
        """Code that keeps a user's channel as a column writes the received signal as h' * w."""
        receiver = "rx" if "rx" in self.axes else "user"
        return {"tx", receiver} <= set(self.axes) and (
            self.axes.index("tx") < self.axes.index(receiver)
        )

    def conjugated(self, conjugate: bool | None) -> "Layout":
        """With None, complex channels are left as they are, with a warning if they are columns."""
        if conjugate not in (None, True, False):
            raise InputError(f"conjugate is {conjugate!r}; give True or False")
        if conjugate is None and self.is_complex and self.has_columns:
            warn(
                f"the layout ({self}) keeps channels as columns, and the model here is y = H x. If "
                "your code writes h' * w, set conjugate to true (--conjugate); if h.' * w, to "
                "false (--no-conjugate)"
            )
        is_same = self.conjugate == bool(conjugate)
        return self if is_same else dataclasses.replace(self, conjugate=bool(conjugate))

    def renamed(self, position: int, axis: str) -> "Layout":
        axes = (*self.axes[:position], axis, *self.axes[position + 1 :])
        return dataclasses.replace(self, axes=axes)

    def in_subbands(self, subband: int | None) -> "Layout":
        if subband is None:
            return self
        require_count("subband", subband)
        layout = dataclasses.replace(self, subband=int(subband))
        if "freq" in self.axes:
            return layout
        if self.batch_axes and self.axes == ("batch",) * len(self.batch_axes) + LINK_AXES:
            return layout.renamed(self.batch_axes[-1], "freq")  # As in `Problem`.
        raise InputError(
            f"subband needs a freq axis, and the layout ({self}) has none; name it in --layout, "
            'as in "rx tx freq user bs"'
        )

    def to_links(self, block: np.ndarray) -> np.ndarray:
        """A block of whole problems as `[problem, user, bs, rx, tx]`, with users cell by cell.

        With subbands it is `[band, subcarrier, user, bs, rx, tx]`.
        """
        band = (block.shape[self.axes.index("freq")],) if self.subband else ()
        return self._ordered(block, np).reshape(
            -1, *band, self.users, *map(self.size, LINK_AXES[2:])
        )

    def to_cells(self, whole: Any, xp: ModuleType) -> Any:
        """A whole array as `[..., cell, user, bs, rx, tx]`. `xp` is NumPy, JAX's or PyTorch."""
        return self._ordered(whole, xp).reshape(self._cell_shape)

    @functools.cached_property
    def _cell_shape(self) -> tuple[int, ...]:
        return (*(self.shape[position] for position in self.batch_axes), *map(self.size, LINK_AXES))

    @functools.cached_property
    def _order(self) -> tuple[int, ...]:
        """Of the axes as they are wanted, or nothing if they are in it."""
        order = self.batch_axes + [self.axes.index(a) for a in LINK_AXES if a in self.axes]
        order[:0] = [self.axes.index("re-im")] if "re-im" in self.axes else []
        return () if order == list(range(len(order))) else tuple(order)

    def _ordered(self, block: Any, xp: ModuleType) -> Any:
        if self._order:
            block = xp.moveaxis(block, self._order, tuple(range(len(self._order))))
        block = block[0] + 1j * block[1] if "re-im" in self.axes else block
        return block.conj() if self.conjugate else block
