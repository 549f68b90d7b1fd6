"""Who serves whom in joint transmission: choosing a mask, and the regular form that holds it."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from deepfp_jax.errors import InputError, require_count
from deepfp_jax.inputs import units
from deepfp_jax.solution import Values


class Form(NamedTuple):
    """Users in order, cut into `groups` equal runs. A run shares up to `width` stations."""

    groups: int
    width: int
    is_cellular: bool = False  # Each cell's users have that cell's station alone.


def form_of(mask: np.ndarray) -> Form:
    """The fewest groups that hold every problem's `[..., cell, user, bs]`. Empty rows fit any."""
    cells, users, stations = mask.shape[-3:]
    if cells == stations and not (mask & ~np.eye(cells, dtype=bool)[:, None]).any():
        return Form(cells, 1, is_cellular=True)
    width = _width(mask)
    for groups in (1, cells):
        runs = mask.reshape(*mask.shape[:-3], groups, -1, stations)
        if ((runs == runs.any(-2, keepdims=True)).all(-1) | ~runs.any(-1)).all():
            return Form(groups, width)
    return Form(cells * users, width)


def uplink_form(mask: Any, width: int, is_traced: bool) -> Form:
    """Room for the distinct rows of each `[..., user, bs]`. If traced, they have up to `width`."""
    users, stations = mask.shape[-2:]
    if not is_traced:
        width = _width(mask)
    if width == 1:
        return Form(min(users, stations), 1)
    groups = users if is_traced else max(int(_leaders(mask, np).sum(-1).max()), 1)
    return Form(min(2 ** (groups - 1).bit_length(), users), width)


def distinct_stations(mask: Values, form: Form, xp: ModuleType) -> Values:
    """As `stations_of`, for each distinct row of `[problem, user, bs]`."""
    if form.groups == mask.shape[1]:
        return stations_of(mask, form, xp)
    first = xp.argsort(~_leaders(mask, xp), axis=-1, stable=True)[:, : form.groups, None]
    return stations_of(xp.take_along_axis(mask, first, 1), form, xp)


def _leaders(mask: Any, xp: ModuleType) -> Any:
    """The users who have stations, and are the first with just those."""
    ones = mask.astype(np.float32)
    shared, sizes = ones @ ones.mT, ones.sum(-1, keepdims=True)
    return ~xp.tril((shared == sizes) & (shared == sizes.mT), -1).any(-1) & mask.any(-1)


def _width(mask: np.ndarray) -> int:
    sizes = np.unique(mask.sum(-1))
    width = max(int(sizes[-1]), 1)
    if np.count_nonzero(sizes) > 1:  # The largest cluster will vary from call to call.
        step = 2 ** max(width.bit_length() - 3, 0)
        width = min(math.ceil(width / step) * step, mask.shape[-1])
    return width


def stations_of(mask: Values, form: Form, xp: ModuleType) -> Values:
    """`[problem, group, width]` in rising order, and then -1 where a cluster is smaller."""
    used = mask.reshape(len(mask), form.groups, -1, mask.shape[-1]).any(2)
    order = xp.argsort(~used, axis=-1, stable=True)[..., : form.width]
    return xp.where(xp.take_along_axis(used, order, -1), order, -1).astype(np.int32)


class Rule(NamedTuple):
    """How `--cluster` chooses. With neither limit it takes all stations."""

    most: int | None = None
    within_db: float | None = None

    def mask(self, gains: np.ndarray) -> np.ndarray:
        if self == Rule():
            return np.ones(gains.shape, bool)
        return strongest(gains, *self)

    def __str__(self) -> str:
        parts = [f"the {self.most} strongest" if self.most else "all"]
        return " ".join(
            parts + [f"within {self.within_db or 0:g} dB"] * (self.within_db is not None)
        )


def parse_rule(given: object) -> Rule:
    """`4`, `10dB`, both as `4,10dB`, or `all`."""
    text = units.plain_signs(str(given)).strip().lower()
    counts, ranges = [], []
    for word in [] if text == "all" else text.split(","):
        typed = units.parse(word)
        value = float(typed.values[0]) if typed and typed.values.size == 1 else -1.0
        if typed and typed.unit == "db" and value >= 0:
            ranges.append(value)
        else:
            counts.append(value if typed and typed.unit is None else -1.0)
    if max(len(counts), len(ranges)) > 1 or not all(n >= 1 and n.is_integer() for n in counts):
        raise InputError(
            f"cluster is {given!r}; give a count of stations such as 4, a range such as 10dB, both "
            "as 4,10dB, or all"
        )
    return Rule(int(counts[0]) if counts else None, ranges[0] if ranges else None)


def strongest(gains: Any, count: int | None, within_db: float | None, xp: ModuleType = np) -> Any:
    """Of linear `gains` `[..., bs]`. Of equals the first is taken, and a gain of zero never."""
    if count is None and within_db is None:
        raise InputError("a cluster needs a rule; give a count of stations, a range in dB, or both")
    chosen = gains > 0
    if count is not None:
        require_count("the count of stations in a cluster", count)
        chosen &= xp.argsort(xp.argsort(-gains, axis=-1, stable=True), axis=-1) < count
    if within_db is not None:
        if isinstance(within_db, bool | str) or not 0 <= within_db <= math.inf:
            raise InputError(f"a cluster's range is {within_db!r}; give decibels, zero or more")
        chosen &= gains >= gains.max(-1, keepdims=True) * 10 ** (-within_db / 10)
    return chosen
