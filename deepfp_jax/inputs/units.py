"""Numbers as people type them: `20dBm`, `40 W`, `40,1`, and with a typographic minus."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from deepfp_jax.errors import InputError, require_positive
from deepfp_jax.inputs import fields

_MILLIWATTS = {
    "kw": 1e6,
    "w": 1e3,
    "mw": 1.0,
    "uw": 1e-3,
    "µw": 1e-3,
    "μw": 1e-3,
    "nw": 1e-6,
    "pw": 1e-9,
    "fw": 1e-12,
}
_SINR_DB = "sinr"  # A rate may be given as the SINR in dB at which one stream reaches it.
_DB_MILLIWATTS = {"dbm": 0, "dbw": 30}
POWERS = [name for name, field in fields.FIELDS.items() if field.unit == fields.LINEAR]
UNITS = (*_MILLIWATTS, *_DB_MILLIWATTS, "db")
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_ITEM = re.compile(rf"\s*({_NUMBER})\s*({'|'.join(UNITS)})?(?:\s*[,;]|\s+|$)")
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\xa0": " ", "\u202f": " "})


class Typed(NamedTuple):
    values: np.ndarray
    unit: str | None  # in lower case


def plain_signs(text: str) -> str:
    return text.translate(_SIGNS)


def parse(text: str) -> Typed | None:
    """None if it is not numbers. A unit after the last number holds for all that have none."""
    text = plain_signs(text).lower().strip(" \t\r\n[]()")
    if ";" in text:  # Then a comma is a decimal mark.
        text = text.replace(",", ".")
    items, at = [], 0
    while found := _ITEM.match(text, at):
        items.append((float(found[1]), found[2]))
        at = found.end()
    if not items or text[at:].strip():
        return None
    last = items[-1][1]
    if {unit for _, unit in items} <= {None, last}:
        return Typed(np.array([value for value, _ in items]), last)
    if not all(is_absolute(unit or last) for _, unit in items):
        raise InputError(f"{text} mixes numbers with and without a unit; give each its own")
    return Typed(np.array([linear(x, unit or last) for x, unit in items]), "mw")


def is_absolute(unit: str | None) -> bool:
    return unit not in (None, "db")


def linear(values: Any, unit: str | None) -> Any:
    """In milliwatts if the unit is absolute, and as a ratio if it is dB. An SINR gives its rate."""
    if unit == _SINR_DB:
        return np.log2(1 + linear(values, "db"))
    if unit is None or unit in _MILLIWATTS:
        return values * _MILLIWATTS[unit] if unit else values
    values = np.asarray(values)
    if values.dtype.kind not in "iuf":
        raise InputError("a level in dB must be real; give one such as 20 or -80")
    is_ratio = unit == "db"  # A ratio of minus infinity is zero.
    for level in values[~(values < 300 if is_ratio else abs(values) < 1000)][:1]:
        if is_ratio:
            raise InputError(f"{level:g} dB is no physical ratio; give one such as -10")
        raise InputError(f"{level:g} dBm is no physical power; give a level such as 20 or -80")
    return 10 ** ((values + _DB_MILLIWATTS.get(unit, 0)) / 10)


def in_dbm(value: float, unit: str | None) -> float:
    if unit in _DB_MILLIWATTS:
        return value + _DB_MILLIWATTS[unit]
    require_positive("a level", value)
    return float(10 * np.log10(linear(value, unit)))


def meant(option: str, unit: str | None) -> tuple[str, str | None]:
    """The quantity and the unit that an option stands for, when its value came with this unit."""
    name = option.removesuffix("_dbm")
    if name in POWERS:
        return name, "dbm" if name != option and unit in (None, "db") else unit
    if unit == "db" and name.startswith("csi_error"):
        return "csi_error_db", None
    if option == "min_sinr_db" and unit in (None, "db"):
        return "min_rate", _SINR_DB
    if unit:
        raise InputError(f"{flag(option)} takes no such unit; give bare numbers")
    return name, None


def require_one_of_each(options: Collection[str]) -> None:
    others = {"csi_error": "csi_error_db", "min_rate": "min_sinr_db"}
    for name, other in ({name: f"{name}_dbm" for name in POWERS} | others).items():
        if name in options and other in options:
            raise InputError(f"both {flag(name)} and {flag(other)} were given; keep one")


def flag(option: str) -> str:
    """An option's name as it is typed on the command line."""
    return f"--{option.replace('_', '-')}"
