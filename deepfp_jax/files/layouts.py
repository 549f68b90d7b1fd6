"""Axis names: presets, safe inference, and the move to the library's order."""

import dataclasses
import math

import numpy as np

from deepfp_jax.errors import InputError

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
    """The name and length of each axis of a stored array."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]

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
        return [position for position, axis in enumerate(self.axes) if axis in BATCH_AXES]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[position] for position in self.batch_axes)

    @property
    def problems(self) -> int:
        return math.prod(self.batch_shape)

    def to_links(self, block: np.ndarray) -> np.ndarray:
        """A block of whole problems as `[problem, user, bs, rx, tx]`, with users cell by cell."""
        order = self.batch_axes + [self.axes.index(a) for a in _LINK_AXES if a in self.axes]
        if "re-im" in self.axes:
            if np.iscomplexobj(block):
                raise InputError("the layout has a re-im axis, but the array is complex; drop it")
            real, imag = block.transpose(self.axes.index("re-im"), *order)
            block = real + 1j * imag
        else:
            block = block.transpose(order)
        return block.reshape(-1, self.users, *map(self.size, _LINK_AXES[2:]))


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
