"""Access points and users spread over a square that wraps around.

The defaults are those of Demir, Bjornson and Sanguinetti, "Foundations of user-centric cell-free
massive MIMO", 2021, whose path loss is 3GPP's urban microcell at 2 GHz (TR 36.814):
30.5 + 36.7 log10(metres) dB. Unlike there, shadowing and fading are uncorrelated.
"""

import dataclasses

import numpy as np

from deepfp_jax.errors import require_positive
from deepfp_jax.scenarios import propagation
from deepfp_jax.scenarios.band import Band

_HEIGHT_KM = 0.01  # of an access point above the users


@dataclasses.dataclass(frozen=True)
class CellFree:
    """`users` counts the whole network, which has a single cell."""

    access_points: int = 100
    users: int = 40
    tx_antennas: int = 4
    rx_antennas: int = 1
    power_dbm: float = 23.0
    noise_dbm: float = -94.0
    side_km: float = 1.0
    path_loss_db: float = 140.6
    path_loss_slope_db: float = 36.7
    shadowing_db: float = 4.0
    fading: str = "rayleigh"
    wrap_around: bool = True

    def __post_init__(self) -> None:
        propagation.check_sizes(self, "access_points")
        require_positive("side_km", self.side_km)
        propagation.check_losses(self)

    @property
    def links(self) -> tuple[int, int, int]:
        return 1, self.users, self.access_points

    def draw(self, rng: np.random.Generator, band: Band | None = None) -> np.ndarray:
        """One drop's amplitudes `[1, user, bs, rx, tx]`, with a band's subcarriers in front."""
        points, users = (rng.random((count, 2)) for count in (self.access_points, self.users))
        offsets = users[:, None] - points
        if self.wrap_around:
            offsets -= offsets.round()
        distance = np.hypot(self.side_km * np.linalg.norm(offsets, axis=-1), _HEIGHT_KM)
        return propagation.draw(self, rng, distance[None], band)
