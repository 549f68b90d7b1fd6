"""A file's levels, weights and conditions, read from wherever the user gave them, and checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepfp_jax import units
from deepfp_jax.arguments import as_level, require_floors_under_caps
from deepfp_jax.errors import InputError
from deepfp_jax.files import beside, spreading
from deepfp_jax.files.layouts import Layout
from deepfp_jax.files.tree import Contents
from deepfp_jax.scenarios import estimates

RATE_BOUNDS = ("min_rate", "max_rate")
_SPREAD = {
    "weights": spreading.per_user,
    "min_rate": spreading.per_user,
    "max_rate": spreading.per_user,
    "csi_error": spreading.per_link,
    "csi_error_db": spreading.per_link,
    "antenna_power": spreading.per_antenna,
}


class Settings(NamedTuple):
    """Linear, with the problem as first axis."""

    power: Any  # a number, `[bs]` or `[problem, bs]`
    noise: Any  # a number, or `[problem, user, bs]` by the station that would serve
    arrays: dict[str, np.ndarray]


def read(files: Sequence[Contents], layout: Layout, given: dict[str, Any]) -> Settings:
    """In `given`, the name of a power may end in `_dbm`."""
    given = {"weights": 1.0} | given
    units.require_one_of_each(given)
    values, typed = {}, {}
    for option, source in given.items():
        found, unit, _ = beside.read(option, source, files)
        name, unit = units.meant(option, unit)
        if name in units.POWERS:
            typed[name] = unit
        values[name] = units.linear(found, unit)
        as_level(name, estimates.from_db(found) if name == "csi_error_db" else values[name])
    _require_one_scale(typed)
    power, noise = values.pop("power"), values.pop("noise")
    arrays = {name: _SPREAD[name](layout, x, name) for name, x in values.items()}
    if set(RATE_BOUNDS) <= set(arrays):
        require_floors_under_caps(arrays["min_rate"], arrays["max_rate"])
    return Settings(_power(layout, power), _noise(layout, noise), arrays)


def _power(layout: Layout, values: np.ndarray) -> Any:
    if values.size == 1:
        return float(values.item())
    spread = spreading.per_station(layout, values, "power")
    return spread[0] if (spread == spread[0]).all() else spread


def _noise(layout: Layout, values: np.ndarray) -> Any:
    if values.size == 1:
        return float(values.item())
    shape = _, users, stations = (layout.problems, layout.users, layout.size("bs"))
    if np.squeeze(values).shape == (stations,) != (users,):
        return np.broadcast_to(values.ravel(), shape)
    spread = spreading.per_user(layout, values, "noise", optional=True)
    return np.broadcast_to(spread[..., None], shape)


def _require_one_scale(typed: dict[str, str | None]) -> None:
    """Beside dBm or mW, a bare number is in mW. Beside watts, it may mean either."""
    bare = [name for name, unit in typed.items() if not units.is_absolute(unit)]
    other = [name for name, unit in typed.items() if unit not in (None, "db", "dbm", "mw")]
    if bare and other:
        raise InputError(
            f"{other[0]} has a unit and {bare[0]} has none, so it may be in that unit or in mW; "
            "give both a unit, or neither"
        )
