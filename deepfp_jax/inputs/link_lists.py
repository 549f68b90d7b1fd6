"""Checks the station numbers of `Problem.from_links`, and sorts its users into cells."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import MAX_CHANNEL_ENTRIES, InputError
from deepfp_jax.inputs import arrays
from deepfp_jax.solution import Values

_FEW_GAPS = 64  # With few, problems that use other stations share a program.


class Grid(NamedTuple):
    """The cells into which the users fall."""

    cells: int
    users: int  # of the largest cell
    stations: int = 0  # as they are numbered, if only `cells` of them have links


def as_stations(given: ArrayLike, core: tuple[int, ...], count: int | None) -> tuple[Values, Grid]:
    """`core` is the channels' `(user, link)`, and `count` the number of stations, if known."""
    stations = arrays.as_array("stations", given, "iuf")
    if stations.shape[-2:] != core:
        raise InputError(
            f"stations has shape {stations.shape}; give [..., user, link], which ends in {core} "
            "for these channels"
        )
    if arrays.is_traced(stations):
        if count is None:
            raise InputError(
                "stations is traced, so its values cannot say how many stations there are; give "
                "one power for each, or make the Problem outside jit and pass it in"
            )
        return stations, Grid(count, core[0])  # Any cell may hold all users.
    _require_numbers(np.asarray(stations), count)
    stations = stations.astype(np.int32)
    serving = np.asarray(stations[..., 0]).reshape(-1, core[0])
    cells = count or max(int(stations.max()) + 1, 1)
    keys = (serving + cells * np.arange(len(serving))[:, None])[serving >= 0]
    users = int(np.unique_counts(keys).counts.max(initial=1))
    used = max(int(_firsts(np.asarray(stations), np)[1].sum(-1).max()), 1)
    has_many_gaps = cells - used > max(used, _FEW_GAPS)
    return stations, Grid(used, users, cells) if has_many_gaps else Grid(cells, users)


def renumbered(stations: Any, cells: int, xp: ModuleType) -> tuple[Any, Any]:
    """The stations `[..., cell, user, link]` without gaps, and the old numbers `[..., cells]`."""
    stations = stations.astype(np.int32)
    rising, is_first = _firsts(stations[..., 0, :, :], xp)
    places = xp.argsort(xp.argsort(stations.reshape(rising.shape)))
    numbers = xp.take_along_axis(xp.cumsum(is_first, -1) - 1, places, -1)
    used = xp.sort(xp.where(is_first, rising, xp.maximum(rising[..., -1:], 0)))[..., :cells]
    return numbers.reshape(stations.shape).astype(np.int32), used


def _firsts(stations: Any, xp: ModuleType) -> tuple[Any, Any]:
    """Each problem's station numbers in rising order, and where a new one begins."""
    rising = xp.sort(stations.reshape(*stations.shape[:-2], -1))
    return rising, xp.diff(rising, prepend=-1) > 0


def require_size(grid: Grid, channels: tuple[int, ...], subcarriers: int, is_traced: bool) -> None:
    """Every cell is held with the size of the largest, and a link carries all its streams."""
    links, rx, tx = channels[-3:]
    if (
        subcarriers * grid.cells * grid.users * links * rx * max(tx, grid.users)
        > MAX_CHANNEL_ENTRIES
    ):
        cure = "check the axis order, keep fewer links, or split the network or its largest cell"
        if is_traced:
            cure = "traced stations may put all users in one cell, so make the Problem outside jit"
        raise InputError(
            f"one problem of {grid.cells} cells of up to {grid.users} users, with {links} links "
            f"each and {tx} x {rx} antennas, is past the size limit ({MAX_CHANNEL_ENTRIES:,} "
            f"entries); {cure}"
        )


def into_cells(serving: Any, grid: Grid, xp: ModuleType) -> tuple[Any, Any]:
    """From each user's station `[problem, user]`, who sits where. Each is -1 for nobody or nowhere.

    Returns the user in each place, `[problem, cell, slot]`, and each user's place among those.
    """
    problems, users = serving.shape
    first_keys = (grid.cells + 1) * xp.arange(problems)[:, None]
    keys = first_keys + xp.where(serving < 0, grid.cells, serving)
    order = xp.argsort(keys.ravel(), stable=True)
    starts = xp.searchsorted(keys.ravel()[order], xp.arange(problems * (grid.cells + 1) + 1))
    cell = (first_keys + xp.arange(grid.cells))[..., None]
    ranks = starts[cell] + xp.arange(grid.users)
    members = xp.where(
        ranks < starts[cell + 1], order[xp.minimum(ranks, len(order) - 1)] % users, -1
    )
    slots = xp.argsort(order).reshape(keys.shape) - starts[keys]
    return members, xp.where(serving < 0, -1, serving * grid.users + slots)


def _require_numbers(stations: np.ndarray, count: int | None) -> None:
    def refuse(wrong: np.ndarray, values: np.ndarray, axes: int, fault: str) -> None:
        for index in map(tuple, np.argwhere(wrong)[:1].tolist()):
            raise InputError(f"stations{list(index[:axes])} holds {values[index]:g}{fault}")

    refuse(stations != np.floor(stations), stations, stations.ndim, "; give whole numbers")
    most = count or MAX_CHANNEL_ENTRIES
    reason = f", and power or antenna_power counts {count} stations" if count else ""
    cure = f"{reason}; number them from 0 to {most - 1}, and give -1 for no link"
    refuse((stations < -1) | (stations >= most), stations, stations.ndim, cure)
    rising = np.sort(stations)
    repeats = (rising[..., 1:] == rising[..., :-1]) & (rising[..., 1:] >= 0)
    cure = " twice; give each station of a user once, and fill the other links with -1"
    refuse(repeats, rising, stations.ndim - 1, cure)
