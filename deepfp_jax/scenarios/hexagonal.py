"""The paper's hexagonal network, in the two readings that its text and its tables call for."""

import dataclasses
import math

import numpy as np

from deepfp_jax.errors import InputError, require_positive
from deepfp_jax.scenarios import propagation
from deepfp_jax.scenarios.band import Band

_SIXTH_TURNS = np.exp(1j * np.pi / 3 * np.arange(6))


def site_positions(count: int) -> np.ndarray:
    """Hexagonal sites at unit spacing as complex numbers, ring by ring from the centre."""
    sites = [0j]
    for ring in range(1, _rings(count) + 1):
        for side in range(6):
            along = _SIXTH_TURNS[(side + 2) % 6] * np.arange(ring)
            sites.extend(ring * _SIXTH_TURNS[side] + along)
    return np.array(sites[:count])


def drop_users(rng: np.random.Generator, count: int, nearest: float) -> np.ndarray:
    """Points uniform in a site's hexagon, at least `nearest` site distances from its centre."""
    points = np.empty(0, complex)
    while len(points) < count:
        trial = rng.uniform(-0.58, 0.58, (8 * count, 2)).view(complex)[:, 0]
        inside = (trial[:, None] * _SIXTH_TURNS).real.max(-1) <= 0.5
        points = np.concatenate([points, trial[inside & (abs(trial) >= nearest)]])
    return points[:count]


def wrapped_distance(offsets: np.ndarray, sites: int) -> np.ndarray:
    """To the nearest copy of a site, when the smallest whole cluster of rings tiles the plane."""
    rings = _rings(sites)
    shifts = (rings + 1 + rings * _SIXTH_TURNS[1]) * _SIXTH_TURNS
    return abs(offsets[..., None] - np.append(shifts, 0)).min(-1)


def _rings(sites: int) -> int:
    return math.ceil((math.sqrt(12 * sites - 3) - 3) / 6)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """Users uniform in their hexagon and served by it, with shadowing independent per link."""

    cells: int = 7
    users: int = 6
    tx_antennas: int = 64
    rx_antennas: int = 4
    power_dbm: float = 20.0
    noise_dbm: float = -80.0
    site_distance_km: float = 0.8
    min_distance_km: float = 0.27
    path_loss_db: float = 128.1
    path_loss_slope_db: float = 37.6
    shadowing_db: float = 8.0
    fading: str = "phase"
    wrap_around: bool = False

    def __post_init__(self) -> None:
        propagation.check_sizes(self, "cells")
        require_positive("site_distance_km", self.site_distance_km)
        require_positive("min_distance_km", self.min_distance_km)
        if self.min_distance_km > self.site_distance_km / 2:
            raise InputError(
                f"no user fits {self.min_distance_km} km from sites {self.site_distance_km} km "
                f"apart; set --min-distance-km to at most {self.site_distance_km / 2}"
            )
        propagation.check_losses(self)

    @property
    def links(self) -> tuple[int, int, int]:
        return self.cells, self.users, self.cells

    def draw(self, rng: np.random.Generator, band: Band | None = None) -> np.ndarray:
        """One drop's amplitudes `[cell, user, bs, rx, tx]`, with a band's subcarriers in front."""
        sites = site_positions(self.cells)
        nearest = self.min_distance_km / self.site_distance_km
        local = drop_users(rng, self.cells * self.users, nearest).reshape(self.cells, -1)
        offsets = (sites[:, None] + local)[..., None] - sites
        distance = wrapped_distance(offsets, self.cells) if self.wrap_around else abs(offsets)
        return propagation.draw(self, rng, distance * self.site_distance_km, band)


PRESETS = {
    "paper": Scenario(),
    "paper-text": Scenario(
        noise_dbm=-90.0, min_distance_km=0.035, fading="rayleigh", wrap_around=True
    ),
}
