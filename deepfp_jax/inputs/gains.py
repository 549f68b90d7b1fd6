"""The mean gains of links, by which users are given to stations and errors are sized."""

from typing import Any

import numpy as np

from deepfp_jax.inputs import bands


def mean_gains(channels: Any, subband: int | None = None) -> Any:
    """The mean of |h|^2 over the antennas, and over each subband of axis 1 if there are any."""
    with np.errstate(over="ignore"):
        gains = (abs(channels).astype(float) ** 2).mean((-2, -1))
    return bands.mean(gains, subband, 1) if subband else gains
