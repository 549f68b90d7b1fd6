"""Puts the user's arrays into a problem, and refuses those that do not fit it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, require_count
from deepfp_jax.inputs import arrays, fields
from deepfp_jax.problem.base import ProblemArrays

# The call that is likely meant by channels with this many axes.
_MEANT = {
    1: "For one user's vector h, call precode(h[None], power, noise)",
    2: "For a matrix H [user, tx], call precode(H, power, noise)",
    3: "For H [batch, user, tx], call precode(H, power, noise). For H [user, rx, tx], add "
    'layout="user rx tx"',
    4: 'For H [batch, user, rx, tx], call precode(H, power, noise, layout="user rx tx"). For H '
    "[user, bs, rx, tx] with the users cell by cell, call Problem(H.reshape(bs, -1, bs, rx, tx), "
    "power, noise)",
}
_AS_GIVEN = {"link_stations": "stations", "received_by": "served_by"}


def set_channels(
    problem: ProblemArrays, channels: ArrayLike, subband: int | None, has_own_cells: bool
) -> None:
    problem.channels = arrays.as_array("channels", channels)
    if subband is not None:
        require_count("subband", subband)
        problem.subband = int(subband)
    shape = problem.channels.shape
    if len(shape) < 5:
        raise InputError(
            f"channels has shape {shape}, and Problem needs the axes [..., cell, user, bs, rx, "
            f"tx]. {_MEANT[max(len(shape), 1)]}"
        )
    if 0 in shape or (shape[-5] != shape[-3] and has_own_cells):
        raise InputError(
            f"channels has shape {shape}; it needs non-empty axes "
            "[..., cell, user, bs, rx, tx] with as many base stations as cells, "
            "unless served_by says who serves"
        )
    if problem.subband and len(shape) < 6:
        raise InputError(
            f"subband needs a frequency axis, and channels of shape {shape} have none; give "
            "[..., freq, cell, user, bs, rx, tx], or leave subband out"
        )


def add(problem: ProblemArrays, **given: Any) -> None:
    """Checks each field, and that its shape fits the channels and the earlier fields."""
    for name, values in given.items():
        if values is not None or name in fields.REQUIRED:
            values = arrays.as_field(name, values)
            if values.ndim:
                require_fit(problem, name, values)
            setattr(problem, name, values)


def require_fit(problem: ProblemArrays, name: str, values: Any) -> None:
    require_fit_to(problem, name, values, problem.shape_of(name), problem.channels.shape)


def require_fit_to(
    problem: ProblemArrays, name: str, values: Any, core: tuple[int, ...], channels: tuple[int, ...]
) -> None:
    """`core` is the field's shape in one problem, and `channels` the shape to name."""
    given, batch = values.shape, problem.batch_shape
    try:
        joint = np.broadcast_shapes(given, batch + core)
    except ValueError:
        joint = ()
    # A single subband must not broadcast over values that were meant per subcarrier.
    kept = core if not problem.subband else (problem.leading_shape[-1], *core)
    if joint[-len(kept) :] != kept or 0 in joint:
        counted = f" in subbands of {problem.subband}" if problem.subband else ""
        if problem.grid:  # The user gave no cell axis.
            channels = channels[:-5] + channels[-4:]
            if fields.has_users(name):
                given, core = given[: -len(core)] + given[1 - len(core) :], core[1:]
        scalar = ["a scalar"] * (name != "link_stations")
        shapes = " or ".join(map(str, dict.fromkeys([*scalar, core, batch + core])))
        raise InputError(
            f"{_AS_GIVEN.get(name, name)} has shape {given}, which does not fit channels of "
            f"shape {channels}{counted}; give {shapes}{arrays.covariance_cure(name, values)}"
        )
