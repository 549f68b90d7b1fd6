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
    best = (
        gains.reshape(*layout.batch_shape, *gains.shape[1:]).sum(pooled, keepdims=True).argmax(-1)
    )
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


def per_user(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """Spreads one value, one per user, or one per user and problem, to `[problem, user]`."""
    users, batch = layout.users, layout.batch_shape
    if values.size == 1 or np.squeeze(values).shape == (users,):
        return np.broadcast_to(values.reshape(-1), (layout.problems, users))
    grid = (layout.size("cell"), layout.size("user"))
    if not layout.flat_users:
        # A square matrix is read in the order that the channel's own axes have.
        user_first = "user" in layout.axes and layout.axes.index("user") < layout.axes.index("cell")
        if values.shape[-2:] == grid[::-1] and (user_first or grid[0] != grid[1]):
            values = values.swapaxes(-2, -1)
        if values.shape[-2:] == grid:
            values = values.reshape(*values.shape[:-2], users)
    leading = values.shape[:-1]
    if values.shape[-1] != users or leading != batch[: len(leading)]:
        per_cell = "" if layout.flat_users else f", {grid}"
        raise InputError(
            f"{name} has shape {values.shape}; give one value per user: ({users},){per_cell} or "
            f"{(*batch, users)}"
        )
    values = values.reshape(*leading, *(1,) * (len(batch) - len(leading)), users)
    return np.broadcast_to(values, (*batch, users)).reshape(-1, users)
