"""The text of `--layout`: presets, names and split axes, and which of them fit a shape."""

import dataclasses
import difflib
import itertools
import math
import re
from typing import NamedTuple

from deepfp_jax.errors import InputError, warn
from deepfp_jax.inputs.layouts import BATCH_AXES, LINK_AXES, Layout

Shape = tuple[int, ...]
AXES = (*BATCH_AXES, *LINK_AXES, "re-im")
_ANY_BATCH = "..."  # as many batch axes as the array has room for
# Each preset lists its forms.
PRESETS = {
    "native": ("... cell user bs rx tx",),
    "deepfp-matlab": ("batch rx tx user cell bs",),
    "sionna": ("batch user rx bs tx time freq",),
    "sionna-rt": ("user rx bs tx time freq", "re-im user rx bs tx time freq"),
    "deepmimo": ("user rx tx freq", "bs user rx tx freq"),
}
_DEEPMIMO_DOPPLER = "user rx tx freq time"
# Orders that public code uses, the likeliest first.
_COLUMN_MAJOR = (
    *("user tx", "tx user", "rx tx user", "tx rx user", "user tx batch", "tx user batch"),
    *("rx tx user bs", "rx tx user batch", "rx tx user cell bs", "rx tx user bs batch"),
    "rx tx user cell bs batch",
)
_ROW_MAJOR = (
    *("user tx", "tx user", "batch user tx", "user rx tx", "user tx re-im", "batch tx user"),
    *("user bs rx tx", "bs user rx tx", "batch user rx tx", "batch user tx re-im"),
    "batch user bs rx tx",
)
_THIRD_AXES = ("batch", "rx", "bs", "re-im")  # beside user and tx
_TERM = re.compile(r"\(([^()]*)\)|([^\s()]+)|([()])")


class Stored(NamedTuple):
    """What is known of the channels before their axes are named."""

    name: str
    shape: Shape
    origin: str
    is_complex: bool = True
    own_name: str = ""
    is_stack: bool = False  # of several files or names, along the first axis


class _Part(NamedTuple):
    axis: str
    length: int | None


_Form = list[list[_Part]]  # the parts of each stored axis


def choose(asked: str | None, stored: Stored) -> Layout:
    """Warns where another reading fits as well."""
    if 0 in stored.shape:
        raise InputError(
            f"{stored.name} has shape {stored.shape}, with no entries; save a non-empty array"
        )
    spec = asked or assumed(stored)
    layout = fit(spec, stored) if spec else None
    if spec is None or layout is None:
        raise InputError(_misfit(asked, stored))
    if not asked and (others := _rivals(layout, stored)):
        warn(
            f"the layout of {stored.name} was assumed to be {spec} ({layout}), but "
            f"{' or '.join(others)} also fits; say which with --layout"
        )
    elif doubt := _doubt(spec.strip().lower(), layout, stored):
        warn(f"{stored.name} was read as {layout}, but {doubt}")
    return layout


def assumed(stored: Stored) -> str | None:
    if stored.origin == "matlab" and stored.own_name == "chn":
        return "deepfp-matlab"
    return "native" if stored.origin == "numpy" else None


def fit(spec: str, stored: Stored) -> Layout | None:
    for form in _forms(spec, len(stored.shape)):
        shape = stored.shape
        if stored.origin == "matlab":  # It drops trailing axes of length 1, and has at least two.
            shape += (1,) * (len(form) - len(shape))
        if stored.origin in ("matlab", "text") and set(shape[len(form) :]) == {1}:
            shape = shape[: len(form)]
        groups = [_lengths(parts, n) for parts, n in zip(form, shape, strict=False)]
        if len(form) != len(shape) or not all(groups):
            continue
        axes = tuple(part.axis for parts in form for part in parts)
        layout = Layout(axes, tuple(n for group in groups for n in group))
        cells_match = layout.flat_users or layout.size("cell") == layout.size("bs")
        if cells_match and (
            "re-im" not in axes or (layout.size("re-im") == 2 and not stored.is_complex)
        ):
            is_complex = stored.is_complex or "re-im" in axes
            return dataclasses.replace(layout, groups=tuple(groups), is_complex=is_complex)
    return None


def presets_that_fit(stored: Stored) -> dict[str, Layout]:
    """Only MATLAB's own preset may count on dropped axes, and only on `cell` and `bs`."""
    fitted = {preset: fit(preset, stored) for preset in PRESETS}
    return {
        preset: layout
        for preset, layout in fitted.items()
        if layout and 0 <= len(layout.axes) - len(stored.shape) <= 2 * (preset == "deepfp-matlab")
    }


def orders_that_fit(stored: Stored) -> dict[str, Layout]:
    usual: tuple[str, ...] = _COLUMN_MAJOR if stored.origin == "matlab" else _ROW_MAJOR
    if stored.is_stack and stored.origin == "matlab":
        usual = tuple(f"bs {spec}" for spec in usual if "bs" not in spec)
    if stored.origin == "numpy":
        usual = (*usual, _DEEPMIMO_DOPPLER)
    fitted = {spec: fit(spec, stored) for spec in usual if len(spec.split()) == len(stored.shape)}
    return {spec: layout for spec, layout in fitted.items() if layout}


def orders_of_three_axes(stored: Stored) -> dict[str, Layout]:
    """Also the rare ones. The parts of complex numbers are first or last."""
    orders = (x for third in _THIRD_AXES for x in itertools.permutations((third, "user", "tx")))
    specs = [" ".join(x) for x in orders if x[1] != "re-im" and len(stored.shape) == 3]
    return {spec: layout for spec in specs if (layout := fit(spec, stored))}


def batched(spec: str, last: bool = False) -> str:
    """With any number of further batch axes, before its own or `last`. A preset stays as it is."""
    if _ANY_BATCH in spec or _preset(spec) in PRESETS:
        return spec
    return f"{spec} {_ANY_BATCH}" if last else f"{_ANY_BATCH} {spec}"


def _rivals(layout: Layout, stored: Stored) -> list[str]:
    others = presets_that_fit(stored)
    if stored.origin == "matlab":
        others |= {f'"{spec}"': fitted for spec, fitted in orders_that_fit(stored).items()}
    return [f"{spec} ({other})" for spec, other in others.items() if other.axes != layout.axes]


def _doubt(spec: str, layout: Layout, stored: Stored) -> str | None:
    if spec == "deepmimo" and len(stored.shape) == 5 and not stored.is_stack:
        return f'"{_DEEPMIMO_DOPPLER}" also fits; name the axes in --layout to say which'
    if "tx" in layout.axes[len(stored.shape) :] and len(layout.groups) == len(layout.axes):
        return "the array ends before tx; if that is not 1, name one axis fewer in --layout"
    if layout.is_complex:
        return None
    if spec == "sionna" and fit("sionna-rt", stored):
        return (
            "it is real, and sionna-rt also fits, with real and imaginary parts as its first axis"
        )
    if any(layout.shape[end] == 2 and layout.axes[end] in BATCH_AXES for end in (0, -1)):
        return "it is real; if its axis of 2 holds the real and imaginary parts, name that re-im"
    return None


def _misfit(asked: str | None, stored: Stored) -> str:
    cause = f"layout {asked!r} does not fit" if asked else "cannot tell the axes of"
    presets = ", ".join(
        f"{preset} ({layout})" for preset, layout in presets_that_fit(stored).items()
    )
    orders = " or ".join(f'"{spec}"' for spec in list(orders_that_fit(stored))[:2])
    cure = f"one name for each of its {len(stored.shape)} axes" + f", such as {orders}" * bool(
        orders
    )
    words = re.findall(r"[\w-]+|[(=]", (asked or "").lower())
    if "re-im" in words:
        cure += ", with re-im only for an axis of 2 in a real array"
    if "(" in words or "=" in words:
        cure += ", with lengths that multiply to the axis' own"
    if "cell" in words or "native" in words:
        cure += ", with cell as long as bs"
    return (
        f"{cause} {stored.name} with shape {stored.shape}; pass --layout: "
        + f"presets that fit: {presets}; or " * bool(presets)
        + cure
    )


def _lengths(parts: list[_Part], total: int) -> Shape:
    """Empty if they do not fit."""
    known = math.prod(part.length or 1 for part in parts)
    lengths = tuple(part.length or total // known for part in parts)
    return lengths if math.prod(lengths) == total else ()


def _forms(spec: str, rank: int) -> list[_Form]:
    forms = []
    for form in PRESETS.get(_preset(spec), [spec.strip().lower()]):
        room = rank - len(_parse(form.replace(_ANY_BATCH, " ", 1)))
        forms.append(_parse(form.replace(_ANY_BATCH, " batch " * room, 1)))
    return forms


def _preset(spec: str) -> str:
    return spec.strip().lower().replace("_", "-")


def _parse(spec: str) -> _Form:
    form = []
    for group, single, stray in _TERM.findall(re.sub(r"\s*=\s*", "=", spec.replace(",", " "))):
        parts = [_part(word) for word in (group or single).split()]
        if stray or not parts:
            raise InputError(
                f"layout {spec!r} has a stray bracket; split an axis as in (user rx=2)"
            )
        if sum(part.length is None for part in parts) > 1:
            raise InputError(
                f"({group}) leaves several lengths open; give all but one, as in (user rx=2)"
            )
        form.append(parts)
    axes = [part.axis for parts in form for part in parts]
    for axis in axes:
        if axis != "batch" and axes.count(axis) > 1:
            raise InputError(f"the layout names {axis} twice; only batch may repeat")
    return form


def _part(word: str) -> _Part:
    axis, equals, length = word.partition("=")
    if axis not in AXES:
        near = "".join(f"did you mean {x}? " for x in difflib.get_close_matches(axis, PRESETS, 1))
        raise InputError(
            f"unknown layout or axis {axis!r}; {near}`deepfp inspect` shows the presets that fit, "
            f"and the axes are {', '.join(AXES)}"
        )
    if equals and not (length.isdecimal() and int(length) > 0):
        raise InputError(f"{word} in the layout has no length; give a whole number, as in {axis}=2")
    return _Part(axis, int(length) if equals else 2 if axis == "re-im" else None)
