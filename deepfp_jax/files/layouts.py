"""Axis names: presets, safe inference, and the move to the library's order."""

import dataclasses
import math

import numpy as np

from deepfp_jax.errors import InputError, require_count

BATCH_AXES = ("batch", "time", "freq")
_LINK_AXES = ("cell", "user", "bs", "rx", "tx")
_AXES = (*BATCH_AXES, *_LINK_AXES, "re-im")

# Each preset lists its forms; `native` takes any number of batch axes.
PRESETS = {
    "native": (),
    "deepfp-matlab": ("batch rx tx user cell bs",),
    "sionna": ("batch user rx bs tx time freq",),
    "sionna-rt": ("user rx bs tx time freq", "re-im user rx bs tx time freq"),
    "deepmimo": ("user rx tx freq", "bs user rx tx freq"),
}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The name and length of each axis of a stored array.

    With `subband`, a problem is a run of that many subcarriers, and `freq` is the last batch axis.
    """

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    subband: int | None = None

    def __str__(self) -> str:
        return " ".join(f"{axis}={n}" for axis, n in zip(self.axes, self.shape, strict=True))

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def flat_users(self) -> bool:
        return "cell" not in self.axes

    @property
    def users(self) -> int:
        """In the whole network."""
        return self.size("cell") * self.size("user")

    @property
    def batch_axes(self) -> list[int]:
        found = [position for position, axis in enumerate(self.axes) if axis in BATCH_AXES]
        return sorted(found, key=lambda position: self.step(position) > 0)

    def step(self, position: int) -> int:
        """The subband's length on the axis that is cut into subbands, and 0 on any other."""
        return (self.subband or 0) * (self.axes[position] == "freq")

    def length(self, position: int) -> int:
        """Of an axis, with `freq` counted in subbands."""
        return -(-self.shape[position] // (self.step(position) or 1))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(map(self.length, self.batch_axes))

    @property
    def problems(self) -> int:
        return math.prod(self.batch_shape)

    @property
    def subcarriers(self) -> np.ndarray:
        """`[problem]`: how many each has."""
        if not self.subband:
            return np.ones(self.problems, int)
        left = self.size("freq") - np.arange(0, self.size("freq"), self.subband)
        return np.resize(np.minimum(left, self.subband), self.problems)

    def in_subbands(self, subband: int | None) -> "Layout":
        if subband is None:
            return self
        require_count("subband", subband)
        layout = dataclasses.replace(self, subband=int(subband))
        if "freq" in self.axes:
            return layout
        if self.batch_axes and self.axes == _forms("native", len(self.axes))[0]:
            last = self.batch_axes[-1]  # As in `Problem`.
            return dataclasses.replace(layout, axes=(*self.axes[:last], "freq", *_LINK_AXES))
        raise InputError(
            f"subband needs a freq axis, and the layout ({self}) has none; name it in --layout, "
            'as in "rx tx freq user bs"'
        )

    def to_links(self, block: np.ndarray) -> np.ndarray:
        """A block of whole problems as `[problem, user, bs, rx, tx]`, with users cell by cell.

        With subbands it is `[band, subcarrier, user, bs, rx, tx]`.
        """
        band = (block.shape[self.axes.index("freq")],) if self.subband else ()
        order = self.batch_axes + [self.axes.index(a) for a in _LINK_AXES if a in self.axes]
        if "re-im" in self.axes:
            if np.iscomplexobj(block):
                raise InputError("the layout has a re-im axis, but the array is complex; drop it")
            real, imag = block.transpose(self.axes.index("re-im"), *order)
            block = real + 1j * imag
        else:
            block = block.transpose(order)
        return block.reshape(-1, *band, self.users, *map(self.size, _LINK_AXES[2:]))


def choose_layout(asked: str | None, shape: tuple[int, ...], origin: str, name: str) -> Layout:
    """`origin` and `name` are those of the file and the variable."""
    if 0 in shape:
        raise InputError(f"{name} has shape {shape}, with no entries; save a non-empty array")
    inferred = {"numpy": "native", "matlab": "deepfp-matlab" if name == "chn" else None}
    spec = asked or inferred.get(origin)
    if spec and (layout := _fit(spec, shape, origin)):
        return layout
    fitting = [
        f"{preset} ({layout})" for preset in PRESETS if (layout := _fit(preset, shape, origin))
    ]
    cause = f"layout {asked!r} does not fit" if asked else "cannot tell the axes of"
    presets = f"presets that fit: {', '.join(fitting)}; or " if fitting else ""
    raise InputError(
        f"{cause} {name} with shape {shape}; pass --layout: {presets}one name per axis, such as "
        '"rx tx user bs", with cell as long as bs'
    )


def _fit(spec: str, shape: tuple[int, ...], origin: str) -> Layout | None:
    for axes in _forms(spec, len(shape)):
        # MATLAB drops trailing axes of length 1, and gives every array at least two.
        padded = shape + (1,) * (len(axes) - len(shape)) if origin == "matlab" else shape
        if len(axes) != len(padded):
            continue
        layout = Layout(axes, padded)
        cells_match = layout.flat_users or layout.size("cell") == layout.size("bs")
        if cells_match and ("re-im" not in axes or layout.size("re-im") == 2):
            return layout
    return None


def _forms(spec: str, rank: int) -> list[tuple[str, ...]]:
    if spec == "native":
        return [("batch",) * (rank - len(_LINK_AXES)) + _LINK_AXES]
    if spec in PRESETS:
        return [tuple(form.split()) for form in PRESETS[spec]]
    axes = tuple(spec.lower().replace(",", " ").split())
    for axis in axes:
        if axis not in _AXES:
            raise InputError(
                f"unknown layout or axis {axis!r}; the presets are {', '.join(PRESETS)}, and the "
                f"axes {', '.join(_AXES)}"
            )
        if axis != "batch" and axes.count(axis) > 1:
            raise InputError(f"the layout names {axis} twice; only batch may repeat")
    return [axes]
