"""Fading over frequency, from an exponential power delay profile."""

import dataclasses
import functools
import math

import numpy as np

from deepfp_jax.errors import InputError, require_count, require_positive
from deepfp_jax.scenarios.draws import complex_normal

_MOST_SUBCARRIERS = 4096


@dataclasses.dataclass(frozen=True)
class Band:
    """Fading at frequencies f apart has the correlation 1 / (1 + 2 pi j f delay_spread)."""

    subcarriers: int
    spacing_khz: float = 360.0
    delay_spread_ns: float = 300.0

    def __post_init__(self) -> None:
        require_count("subcarriers", self.subcarriers)
        require_positive("spacing_khz", self.spacing_khz)
        if self.subcarriers > _MOST_SUBCARRIERS:
            raise InputError(
                f"{self.subcarriers} subcarriers are past the limit of {_MOST_SUBCARRIERS}; take "
                "fewer, with a wider --spacing-khz"
            )
        if not 0 <= self.delay_spread_ns < math.inf:
            raise InputError(f"delay_spread_ns is {self.delay_spread_ns}; give zero or more")

    def rayleigh(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """`[subcarrier, *shape]`, CN(0, 1) on each subcarrier and independent over `shape`."""
        modes = _modes(self)
        return np.tensordot(modes, complex_normal(rng, (modes.shape[1], *shape)), 1)


@functools.lru_cache(maxsize=4)
def _modes(band: Band) -> np.ndarray:
    """The correlation's Hermitian root, which unlike its eigenvectors is the same everywhere."""
    turns = np.arange(band.subcarriers) * band.spacing_khz * band.delay_spread_ns * 1e-6
    values, vectors = np.linalg.eigh(1 / (1 + 2j * np.pi * (turns[:, None] - turns)))
    return ((vectors * np.sqrt(values.clip(0))) @ vectors.conj().T).astype(np.complex64)
