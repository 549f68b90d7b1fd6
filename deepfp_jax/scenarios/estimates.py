"""What base stations know of their channels: MMSE estimates, and the variance of their errors.

Channels are `[..., bs, rx, tx]`, and gains and variances `[..., bs]`.
"""

import dataclasses
from typing import Any

import numpy as np

from deepfp_jax.inputs import units
from deepfp_jax.scenarios.draws import complex_normal

STREAM = 1000  # of `draws.generator`


@dataclasses.dataclass(frozen=True)
class Estimator:
    """`pilots`: each antenna sends one, with `pilot_db` over the station's budget.

    `own-links`: a station knows its own users' channels exactly, and of all others the mean gain.
    """

    kind: str
    pilot_db: float = 0.0

    def variance(
        self, gains: np.ndarray, snr: np.ndarray | float, served_by: Any = None
    ) -> np.ndarray:
        """For `gains` `[..., cell, user, bs]`. `snr` is power over noise, and broadcasts alike."""
        if self.kind == "own-links":
            return gains * (
                1 - (np.eye(gains.shape[-1])[:, None] if served_by is None else served_by)
            )
        return gains / (1 + units.linear(self.pilot_db, "db") * snr * gains)


def draw(
    rng: np.random.Generator, channels: np.ndarray, gains: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The MMSE estimate from a noisy look at each entry, whose error has `variance` <= `gains`."""
    unknown = np.divide(variance, gains, out=np.zeros_like(gains), where=gains > 0)
    kept, spread = (x[..., None, None] for x in (1 - unknown, np.sqrt((1 - unknown) * variance)))
    estimate = kept * channels + spread * complex_normal(rng, channels.shape)
    return estimate.astype(np.result_type(channels, np.complex64))
