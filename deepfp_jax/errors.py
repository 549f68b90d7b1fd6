"""The one error type for mistakes a user can fix, and the checks that several modules share."""

import math
import numbers
import re
import sys
import warnings
from collections.abc import Collection
from typing import Any

MAX_CHANNEL_ENTRIES = 2**28
MAX_RECEIVE_ANTENNAS = 2**14
_COUNTED_PER_USER = 16  # Further antennas of a user cost only their share of the channels.
# Controls, marks that turn the direction of text, and bytes that were no character.
_UNSAFE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """Bad input. The message names the cause and the cure."""

    def __str__(self) -> str:
        return printable(super().__str__())


def printable(text: str) -> str:
    """One line that cannot steer a terminal, whatever a file's names and heads hold."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def warn(message: str) -> None:
    """Of a guess that may be wrong. It is shown at the user's own line."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("deepfp_jax.", "contextlib", "sionna.", "torch.")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), RuntimeWarning, stacklevel=level)


def require_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """The choice that `value` is, in any letter case."""
    if type(value) is str and value in choices:
        return value
    for choice in choices:
        if isinstance(value, str) and value.strip().lower() == choice.lower():
            return choice
    raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}")


def require_positive(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a finite number above zero")


def are_too_many(users: int, rx: int) -> bool:
    return users * min(rx, _COUNTED_PER_USER) > MAX_RECEIVE_ANTENNAS


def require_size(
    users: int,
    stations: int,
    rx: int,
    tx: int,
    subcarriers: int = 1,
    cure: str = "split the network",
) -> None:
    """Refuses a problem too large to hold. `users` counts the whole network."""
    entries = subcarriers * users * stations * rx * tx
    if entries > MAX_CHANNEL_ENTRIES or are_too_many(users, rx):
        band = f" on {subcarriers} subcarriers" if subcarriers > 1 else ""
        raise InputError(
            f"one problem of {users} users, {stations} base stations and {tx} x {rx} antennas"
            f"{band} is past the size limit ({MAX_CHANNEL_ENTRIES:,} channel entries, "
            f"{MAX_RECEIVE_ANTENNAS:,} receive antennas in all, of which a user counts "
            f"{_COUNTED_PER_USER} at most); check the axis order, or {cure}"
        )
