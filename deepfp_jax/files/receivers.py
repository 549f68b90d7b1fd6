"""Receivers and SINRs for a result file, whose problems are subbands and not subcarriers."""

import numpy as np

from deepfp_jax.files.layouts import Layout
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values
from deepfp_jax.solving.api import separate_streams

# With the axes that follow each one's user axis.
_OWN_AXES = {"receivers": 2, "sinr": 1}
NAMES = tuple(_OWN_AXES)


def per_problem(problem: Problem, beamformers: Values, layout: Layout) -> dict[str, np.ndarray]:
    """The rotated beamformers, and the rest with a subband's subcarriers after the user axis."""
    found = {
        name: np.asarray(x) for name, x in separate_streams(problem, beamformers)._asdict().items()
    }
    if layout.subband:
        for name in NAMES:
            bands, subcarriers, *core = found[name].shape
            padding = [(0, 0), (0, -subcarriers % layout.longest_subband), *[(0, 0)] * len(core)]
            whole = np.pad(found[name], padding).reshape(bands, -1, layout.longest_subband, *core)
            found[name] = np.moveaxis(whole, 2, 4)
    return found


def per_subcarrier(results: dict[str, np.ndarray], layout: Layout) -> dict[str, np.ndarray]:
    """Of a whole file's results, with a `freq` axis that counts subcarriers again."""
    bands, found = layout.batch_shape[:-1], {}
    for name, own in _OWN_AXES.items():
        if layout.subband and name in results:
            values = np.moveaxis(results[name], -own - 1, len(bands) + 1)
            values = values.reshape(*bands, -1, *values.shape[len(bands) + 2 :])
            found[name] = values[(*[slice(None)] * len(bands), slice(layout.size("freq")))]
    return found
