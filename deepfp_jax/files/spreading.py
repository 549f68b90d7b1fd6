"""How an array beside the channels spreads over their problems. It follows their order of axes."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.inputs.arrays import covariance_cure
from deepfp_jax.inputs.layouts import Layout

_ALL_USERS = "all users"  # `cell` and `user` as one axis, cell by cell
_Axes = tuple[str, ...]


class _Axis(NamedTuple):
    position: int  # among the channels' axes
    name: str
    length: int


def per_user(layout: Layout, values: np.ndarray, name: str, optional: bool = False) -> np.ndarray:
    """`[problem, user]`. If the axis is `optional`, there may be one value per problem."""
    forms = [("cell", "user"), (_ALL_USERS,), *[()] * optional]
    return _spread(layout, values, name, forms, "one value per user")


def per_station(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """`[problem, bs]`."""
    return _spread(layout, values, name, [("bs",), ()], "one value per base station")


def per_link(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """`[problem, user, bs]`."""
    forms = [("cell", "user", "bs"), (_ALL_USERS, "bs")]
    spread = _spread(layout, values, name, forms, "one value per link")
    return spread.reshape(layout.problems, layout.users, layout.size("bs"))


def per_antenna(layout: Layout, values: np.ndarray, name: str) -> np.ndarray:
    """`[problem, bs, tx]`. One value per antenna serves every station."""
    shape = _, stations, antennas = (layout.problems, layout.size("bs"), layout.size("tx"))
    if np.squeeze(values).shape == (antennas,) and values.shape != (stations, 1):
        return np.broadcast_to(values.reshape(-1), shape)
    return _spread(layout, values, name, [("bs", "tx")], "one value per antenna").reshape(shape)


def _spread(
    layout: Layout, values: np.ndarray, name: str, forms: Sequence[_Axes], what: str
) -> np.ndarray:
    """`[problem, all axes of the first form]`. Values may be those of all users before picking."""
    if layout.picked and "user" in forms[0]:
        indices, count = layout.picked
        lengths = (
            count if axis == "user" else n
            for axis, n in zip(layout.axes, layout.shape, strict=True)
        )
        every = dataclasses.replace(layout, shape=tuple(lengths), picked=None)
        if values.size > 1 and (found := _fitted(every, values, name, forms)) is not None:
            return found.reshape(layout.problems, count, -1)[:, list(indices)].reshape(
                layout.problems, -1
            )
    if (found := _fitted(layout, values, name, forms)) is not None:
        return found
    own = _own(layout, forms[0])
    shapes = dict.fromkeys(_named(sorted(axes)) for axes in (own, _batch(layout) + own) if axes)
    counted = ", with freq counted in subbands" * bool(layout.subband)
    what = what if own else "one per problem"
    cure = f", or {what}: {' or '.join(shapes)}{counted}" if shapes else ""
    if name in ("power", "noise") and np.squeeze(values).ndim == 1:
        cure += (
            f". To sweep the {name}, solve once for each value, as in `for x in 0 10 20; do deepfp "
            f"solve ... --{name}-dbm $x; done`. For one cell, precode sweeps it in one call"
        )
    cure += covariance_cure(name, values)
    raise InputError(f"{name} has shape {values.shape}; give one number{cure}")


def _fitted(
    layout: Layout, values: np.ndarray, name: str, forms: Sequence[_Axes]
) -> np.ndarray | None:
    whole = (layout.problems, math.prod(map(layout.size, forms[0])))
    if values.size == 1:
        return np.broadcast_to(values.reshape(()), whole)
    squeezed = np.squeeze(values).shape
    orders = [(form, *order) for form in forms for order in _orders(layout, form)]
    orders.sort(key=lambda order: order[1])
    exact = [x for x in orders if squeezed == tuple(a.length for a in x[2] if a.length > 1)]
    loose = [x for x in orders if _broadcasts(values.shape, x[2])]
    if not exact + loose:
        return None
    form, rank, axes = (exact + loose)[0]
    found = _arranged(
        layout, values.reshape([a.length for a in axes]) if exact else values, axes, form
    )
    found = np.broadcast_to(found, whole)
    for other_form, other_rank, other in exact[1:]:
        second = _arranged(layout, values.reshape([a.length for a in other]), other, other_form)
        if (other_form, other_rank, rank) == (form, 0, 0) and not (found == second).all():
            warn(
                f"{name} with shape {values.shape} was read as {_named(axes)}, but "
                f"{_named(other)} also fits; give it all the axes to say which"
            )
            break
    return found


def _orders(layout: Layout, form: _Axes) -> Iterator[tuple[int, list[_Axis]]]:
    """With some of the batch axes. The channels' own order ranks first, and then the library's."""
    batch, own = _batch(layout), _own(layout, form)
    for count in range(len(batch) + 1):
        for some in map(list, itertools.combinations(batch, count)):
            yield 0, sorted(some + own)
            yield 1, sorted(some) + sorted(own)
            yield 1, sorted(some) + own
            yield 1, some + own
            if form == ("cell", "user"):
                yield 2, sorted(some) + own[::-1]


def _arranged(layout: Layout, values: np.ndarray, axes: list[_Axis], form: _Axes) -> np.ndarray:
    target = _batch(layout) + _own(layout, form)
    missing = [axis for axis in target if axis not in axes]
    values = values.reshape(values.shape + (1,) * len(missing))
    values = values.transpose([(axes + missing).index(axis) for axis in target])
    return np.broadcast_to(values, [axis.length for axis in target]).reshape(layout.problems, -1)


def _batch(layout: Layout) -> list[_Axis]:
    return [_Axis(p, layout.axes[p], layout.length(p)) for p in layout.batch_axes]


def _own(layout: Layout, form: _Axes) -> list[_Axis]:
    lengths = {name: layout.users if name == _ALL_USERS else layout.size(name) for name in form}
    if _ALL_USERS in form:
        stand_in = "user" if "user" in layout.axes else "cell"
        lengths = {stand_in if name == _ALL_USERS else name: n for name, n in lengths.items()}
    return [
        _Axis(layout.axes.index(name), name, n)
        for name, n in lengths.items()
        if name in layout.axes
    ]


def _named(axes: list[_Axis]) -> str:
    return f"({' '.join(f'{axis.name}={axis.length}' for axis in axes)})"


def _broadcasts(given: tuple[int, ...], axes: list[_Axis]) -> bool:
    return len(given) == len(axes) and all(
        n in (1, a.length) for n, a in zip(given, axes, strict=True)
    )
