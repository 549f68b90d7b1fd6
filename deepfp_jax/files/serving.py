"""Which cell serves each user of a flat user axis, and the padded grid that this gives."""

from typing import NamedTuple

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files.layouts import Layout
from deepfp_jax.solution import Values


class Placement(NamedTuple):
    """Each user's cell and slot within it, `[problem, user]`. Unused slots get no channel."""

    cell: np.ndarray
    slot: np.ndarray
    cells: int
    slots: int

    def of(self, problems: np.ndarray) -> "Placement":
        return self._replace(cell=self.cell[problems], slot=self.slot[problems])

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """`[problem, user, ...]` to `[problem, cell, slot, ...]`."""
        grid = np.zeros((len(values), self.cells, self.slots, *values.shape[2:]), values.dtype)
        grid[np.arange(len(values))[:, None], self.cell, self.slot] = values
        return grid

    def from_grid(self, grid: Values) -> np.ndarray:
        return np.asarray(grid)[np.arange(len(grid))[:, None], self.cell, self.slot]


def place_users(cell: np.ndarray, cells: int) -> Placement:
    """Users keep their order within a cell."""
    slot = np.zeros_like(cell)
    for station in range(cells):
        served = cell == station
        slot += served * (served.cumsum(-1) - 1)
    return Placement(cell, slot, cells, int(slot.max()) + 1)


def in_blocks(layout: Layout) -> np.ndarray:
    users, cells = layout.users, layout.size("bs")
    if users % cells:
        raise InputError(
            f"{users} users do not form equal blocks for {cells} base stations; use --serving "
            "strongest, or a variable that lists each user's cell"
        )
    return np.broadcast_to(np.arange(users) // (users // cells), (layout.problems, users))


def strongest(layout: Layout, gains: np.ndarray) -> np.ndarray:
    """From link gains `[problem, user, bs]`. A user keeps one cell over time and frequency."""
    names = [layout.axes[position] for position in layout.batch_axes]
    pooled = tuple(axis for axis, name in enumerate(names) if name != "batch")
    gains = gains * layout.subcarriers[:, None, None]
    gains = gains.reshape(*layout.batch_shape, *gains.shape[1:])
    best = gains.sum(pooled, keepdims=True).argmax(-1)
    return np.broadcast_to(best, (*layout.batch_shape, layout.users)).reshape(-1, layout.users)


def listed(layout: Layout, values: np.ndarray, first: int, name: str) -> np.ndarray:
    """`values` `[problem, user]` number the cells from `first`."""
    last = first + layout.size("bs") - 1
    valid = np.isin(values, np.arange(first, last + 1))
    if not valid.all():
        raise InputError(
            f"{name} lists cell {values[~valid][0]:g}; in this file cells are the whole numbers "
            f"from {first} to {last}"
        )
    return values.real.astype(np.int64) - first
