"""The table of the arrays that describe a problem, apart from its channels.

A row is all that an array needs to be checked, batched, scaled, padded, read from a file, given a
flag and stored. It keeps its name all the way to the step. Nothing here imports JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

_Record = TypeVar("_Record")


class Levels(NamedTuple):
    """What scaling to power = noise = 1 depends on. Each array starts with a problem axis."""

    xp: ModuleType  # numpy or jax.numpy
    power: Any  # [problem, bs]
    gain: Any  # [problem, cell, user, bs]: sqrt(power / noise), by which the channels are scaled
    has_channel: Callable[[], Any]  # [problem, cell, user]. It reads all the channels.


class Field(NamedTuple):
    """One row of `FIELDS`.

    Attributes:
      axes: those of one problem: "bs", "cell user", "cell user bs" or "bs tx".
      unit: how error messages ask for it.
      help: the text of its command-line flag. A row without one gets no flag from the table.
      scale: gives its values at power = noise = 1. With None, it does not reach the step.
      absent: its value for the users that pad a cell.
      of_goal: it is an argument of `solve`, and not of `Problem`.
      kinds: the NumPy kinds that it accepts.
      version: the first format of result files that holds it as an array.
    """

    axes: str
    unit: str = ""
    help: str = ""
    scale: Callable[[Any, Levels], Any] | None = lambda values, levels: values
    absent: float = 0
    of_goal: bool = False
    kinds: str = "iuf"
    version: int = 2


def _per_largest(weights: Any, levels: Levels) -> Any:
    largest = weights.max(axis=(-2, -1), keepdims=True)
    return weights / levels.xp.where(largest > 0, largest, 1)


def _per_largest_station(values: Any, levels: Levels) -> Any:
    return _per_largest(values[:, None], levels)[:, 0]


def _per_budget(limits: Any, levels: Levels) -> Any:
    xp, power = levels.xp, levels.power
    return xp.minimum(limits / xp.where(power > 0, power, 1)[..., None], 1)


LINEAR = "in linear units (x dBm is 10 ** (x / 10) mW)"
FIELDS = {
    "power": Field("bs", LINEAR, scale=None),
    "noise": Field("cell user", LINEAR, scale=None),
    "weights": Field("cell user", scale=_per_largest, kinds="biuf", version=1),
    "csi_error": Field(
        "cell user bs",
        "as a linear variance in the unit of |channels|^2 and not in dB",
        "The variance of the error in each channel entry, linear: one, or one per link.",
        lambda variance, levels: variance * levels.gain * levels.gain,
    ),
    "antenna_power": Field(
        "bs tx",
        LINEAR,
        "A limit beside the budget, in the unit of --power or in mW: one, or one per antenna.",
        _per_budget,
    ),
    "served_by": Field("cell user bs", scale=None, kinds="b", version=3),
    # The station of each link. `Problem.from_links` sets it, and the channels' `bs` counts links.
    "link_stations": Field("cell user bs", scale=None, absent=-1, kinds="iu"),
    # The `served_by` of `Problem.from_uplink`, whose channels' `user` counts stations.
    "received_by": Field("cell user bs", kinds="b"),
    "min_rate": Field(
        "cell user",
        "in bit/s/Hz",
        "A floor in bit/s/Hz: one, or one per user.",
        # A user with no channel is padding, and has no floor to meet.
        lambda floors, levels: levels.xp.where(levels.has_channel(), floors, 0),
        of_goal=True,
    ),
    "max_rate": Field(
        "cell user",
        "in bit/s/Hz",
        "Rate above this earns nothing: one cap, or one per user.",
        absent=np.inf,
        of_goal=True,
    ),
    "max_streams": Field(
        "bs",
        "as whole numbers",
        "The most streams that a station may send: one number, or one per station.",
        absent=np.inf,
        of_goal=True,
        version=4,
    ),
    # The most streams of each user. The Sionna blocks set it, for a method that serves it.
    "ranks": Field("cell user", of_goal=True),
    # What a station's whole budget adds to the total power. `solve` sets it for "min-power".
    "power_cost": Field("bs", scale=_per_largest_station, of_goal=True),
}
REQUIRED = ("power", "noise", "weights")  # Every problem has these. The others are conditions.
OF_CONSTRUCTORS = ("link_stations", "received_by")  # These are no arguments.


def has_users(name: str) -> bool:
    """Whether `name` is a field whose axes begin with cell and user."""
    return name in FIELDS and FIELDS[name].axes.startswith("cell user")


def split_goal(arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays that `Problem` takes, and those that `solve` takes."""
    goal = {name: x for name, x in arrays.items() if name in FIELDS and FIELDS[name].of_goal}
    return {name: x for name, x in arrays.items() if name not in goal}, goal


def require_known(function: str, names: Any, of_goal: bool) -> None:
    """Raises Python's own error for a keyword that `function` does not take."""
    for name in names:
        if name not in FIELDS or FIELDS[name].of_goal != of_goal or name in OF_CONSTRUCTORS:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def with_more(kind: type[_Record]) -> type[_Record]:
    """Lets a named tuple hold the rows of `FIELDS` that it does not declare, in its field `more`.

    They read like its own fields, and are None if absent. Type checkers know only the declared.
    """

    def further(record: Any, name: str) -> Any:
        if name not in FIELDS:
            raise AttributeError(f"{kind.__name__} has no field {name!r}")
        return (record.more or {}).get(name)

    kind.__getattr__ = further  # type: ignore[attr-defined]
    return kind


def filled(kind: type[_Record], **values: Any) -> _Record:
    """Such a named tuple, from all its values by name."""
    more = {name: values.pop(name) for name in list(values) if not hasattr(kind, name)}
    return cast(Any, kind)(**values, more=more or None)


def by_name(record: Any) -> dict[str, Any]:
    """The inverse of `filled`, without the values that are None."""
    values = record._asdict() | {"more": None} | (record.more or {})
    return {name: x for name, x in values.items() if x is not None}
