"""From distances to channels: path loss, shadowing and fading, each independent per link."""

from typing import Any

import numpy as np

from deepfp_jax.errors import InputError, require_count, require_size
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.draws import complex_normal, phasor


def check_sizes(scenario: Any, stations: str) -> None:
    """`stations` names the field that counts them."""
    for name in (stations, "users", "tx_antennas", "rx_antennas"):
        require_count(name, getattr(scenario, name))
    cells, users, count = scenario.links
    require_size(cells * users, count, scenario.rx_antennas, scenario.tx_antennas)


def check_losses(scenario: Any) -> None:
    for name in ("path_loss_db", "path_loss_slope_db", "shadowing_db"):
        if not 0 <= getattr(scenario, name) < 1000:
            raise InputError(f"{name} is {getattr(scenario, name)}; give decibels from 0 to 1000")


def draw(scenario: Any, rng: np.random.Generator, km: np.ndarray, band: Band | None) -> np.ndarray:
    """For distances `[cell, user, bs]`."""
    loss_db = (
        scenario.path_loss_db
        + scenario.path_loss_slope_db * np.log10(km)
        + scenario.shadowing_db * rng.standard_normal(km.shape)
    )
    antennas = (scenario.rx_antennas, scenario.tx_antennas)
    shape = (*km.shape, *antennas)
    if band:
        require_size(km[..., 0].size, km.shape[-1], *antennas, band.subcarriers)
        fading = band.rayleigh(rng, shape)
        fading = fading if scenario.fading == "rayleigh" else phasor(np.angle(fading))
    elif scenario.fading == "rayleigh":
        fading = complex_normal(rng, shape)
    else:
        fading = phasor(rng.random(shape, np.float32) * np.float32(2 * np.pi))
    return fading * (10 ** (-loss_db / 20)).astype(np.float32)[..., None, None]
