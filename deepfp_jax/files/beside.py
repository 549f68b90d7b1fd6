"""The arrays beside a file's channels: where they come from, and how they spread over problems."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files import formats
from deepfp_jax.files.layouts import Layout
from deepfp_jax.system import storage


def read(name: str, given: Any, path: Path, contents: formats.Contents) -> np.ndarray:
    """`given` is an array, or text: numbers, a variable of the file, or another file."""
    if not isinstance(given, str | os.PathLike):
        return np.asarray(given)
    text = os.fspath(given)
    if text in contents.variables:
        return contents.variables[text].read()
    try:
        return np.array(text.replace(",", " ").split(), float)
    except ValueError:
        if not Path(text).is_file():
            raise InputError(
                f"--{name.replace('_', '-')} {text} is not numbers, a file or a variable; {path} "
                f"has {contents.listing()}"
            ) from None
    other = formats.open_file(Path(text))
    variable = next(iter(other.variables)) if len(other.variables) == 1 else name
    with storage.reading(Path(text), name):
        return other.require(Path(text), variable).read()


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
    stored = sorted(layout.batch_axes)  # In subbands, `freq` has moved to the end.
    if values.shape[:-1] == tuple(map(layout.length, stored)):
        values = values.transpose(*map(stored.index, layout.batch_axes), -1)
    leading = values.shape[:-1]
    if values.shape[-1] != users or leading != batch[: len(leading)]:
        per_cell = "" if layout.flat_users else f", {grid}"
        raise InputError(
            f"{name} has shape {values.shape}; give one value per user: ({users},){per_cell} or "
            f"{(*batch, users)}"
        )
    values = values.reshape(*leading, *(1,) * (len(batch) - len(leading)), users)
    return np.broadcast_to(values, (*batch, users)).reshape(-1, users)


def per_link(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """`[problem, user, bs]`."""
    spread = _spread(layout, values, name, ("cell", "user", "bs"))
    return spread.reshape(layout.problems, layout.users, layout.size("bs"))


def per_antenna(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """`[problem, bs, tx]`. One value per antenna serves every station."""
    stations, antennas = layout.size("bs"), layout.size("tx")
    if np.squeeze(values).shape == (antennas,) and values.shape != (stations, 1):
        return np.broadcast_to(values.reshape(-1), (layout.problems, stations, antennas))
    return _spread(layout, values, name, ("bs", "tx"))


def _spread(layout: Layout, values: np.ndarray, name: str, core: tuple[str, ...]) -> np.ndarray:
    """`[problem, *core]`. Axes of length 1 may be missing, and they broadcast where present."""
    sizes = tuple(map(layout.size, core))
    if values.size == 1:
        return np.broadcast_to(values.reshape(()), (layout.problems, *sizes))
    own = [layout.axes.index(axis) for axis in core if axis in layout.axes]
    target = layout.batch_axes + own
    for exactly in (True, False):
        for order in _orders(layout, own):
            shape = tuple(map(layout.length, order))
            if exactly and np.squeeze(values).shape == tuple(n for n in shape if n > 1):
                found = values.reshape(shape)
            elif not exactly and _broadcasts(values.shape, shape):
                found = values
            else:
                continue
            missing = [position for position in target if position not in order]
            found = found.reshape(found.shape + (1,) * len(missing))
            found = found.transpose([(order + missing).index(position) for position in target])
            return np.broadcast_to(found, tuple(map(layout.length, target))).reshape(-1, *sizes)
    least, most = (
        " ".join(f"{layout.axes[p]}={layout.length(p)}" for p in sorted(axes))
        for axes in (own, target)
    )
    counted = ", with freq counted in subbands" * bool(layout.subband)
    shapes = " or ".join(f"({shape})" for shape in dict.fromkeys([least, most]))
    raise InputError(f"{name} has shape {values.shape}; give one number, or {shapes}{counted}")


def _orders(layout: Layout, own: list[int]) -> Iterator[list[int]]:
    """With none, some or all of the batch axes: in the channels' order, then in the library's."""
    for count in range(len(layout.batch_axes) + 1):
        yield sorted(layout.batch_axes[:count] + own)
        yield layout.batch_axes[:count] + own


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) == len(shape) and all(n in (1, m) for n, m in zip(given, shape, strict=True))
