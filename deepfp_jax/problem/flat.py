"""Arguments for one flat list of users, which a problem holds as a single cell."""

from typing import Any

from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import arrays, fields
from deepfp_jax.inputs.fields import FIELDS
from deepfp_jax.solution import Values


def as_channels(channels: ArrayLike, source: str) -> Values:
    links = arrays.as_array("channels", channels)
    if links.ndim < 4 or 0 in links.shape:
        raise InputError(
            f"channels has shape {links.shape}; it needs non-empty axes "
            f"[..., user, {source}, rx, tx]"
        )
    return links


def station_count(given: dict[str, Any]) -> int | None:
    """The number of stations, if a field has a value for each."""
    for name, values in given.items():
        if values is not None and (axes := FIELDS[name].axes.split())[0] == "bs":
            shape = arrays.as_field(name, values).shape
            if len(shape) >= len(axes) and shape[-len(axes)] > 1:
                return shape[-len(axes)]
    return None


def in_one_cell(**given: Any) -> dict[str, Any]:
    """Fields that have `user` in place of `cell, user`, with a cell axis of length 1."""
    for name, values in given.items():
        if values is not None and fields.has_users(name):
            axes = len(FIELDS[name].axes.split()) - 1
            given[name] = with_cell_axis(arrays.as_field(name, values), axes)
    return given


def with_cell_axis(values: Values, axes: int) -> Values:
    return values if values.ndim < axes else values[(..., None, *[slice(None)] * axes)]
