"""Beamformers that a user gives with a problem."""

import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import arrays
from deepfp_jax.problem import flat
from deepfp_jax.problem.base import ProblemArrays
from deepfp_jax.solution import Values


def beamformer_axes(problem: ProblemArrays) -> tuple[int, ...]:
    """The shape of one problem's beamformers, without the last axis of streams."""
    cells, users, _, tx = problem.sizes
    return (cells, users, tx) if problem.served_by is None else (cells, users, problem.stations, tx)


def as_beamformers(name: str, given: ArrayLike, problem: ProblemArrays) -> tuple[Values, bool]:
    """Checks beamformers against their problem. Also says whether they lacked the cell axis."""
    values = arrays.as_array(name, given)
    shown, core = values.shape, beamformer_axes(problem)
    is_flat = problem.is_flat or (problem.has_flat_file and shown[:-4] == problem.batch_shape)
    values = flat.with_cell_axis(values, len(core) - bool(problem.uplink)) if is_flat else values
    try:
        np.broadcast_shapes(values.shape[: -len(core) - 1], problem.batch_shape)
        fits = values.shape[-len(core) - 1 : -1] == core and values.size > 0
    except ValueError:
        fits = False
    if not fits:
        expected = ", ".join(map(str, (*problem.batch_shape, *problem.user_shape, *core[2:])))
        raise InputError(f"{name} has shape {shown}; give ({expected}, streams)")
    arrays.require_finite(name, values)
    return values, is_flat
