"""The `mixed` training scenario: many sizes, SNRs, weights and kinds of array correlation.

Channels come at power = noise = 1. Every drop draws its own propagation, from independent fading
to a few narrow clusters with line of sight, on linear or planar arrays, in sectors or not.
"""

from typing import NamedTuple

import numpy as np

from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.draws import complex_normal, phasor
from deepfp_jax.scenarios.hexagonal import drop_users, site_positions


class Shape(NamedTuple):
    cells: int
    users: int
    tx: int
    rx: int
    streams: int
    snr_db: tuple[float, float]  # range of the median serving link, array gain included
    subcarriers: int = 1
    textbook: float = 0.1  # the share of drops with no geometry
    close: float = 0.0  # the share of drops in which users of a cell are nearly alike
    independent: float = 0.35  # the share of drops with Rayleigh fading
    sheltered: float = 0.0  # the share of drops with no geometry whose own links are stronger
    sparse: float = 0.0  # the share of drops with one path to a link, beyond the usual


# Small networks with the loads of large ones. Each costs a compilation, so they are few.
SHAPES = (
    Shape(7, 3, 32, 4, 2, (-3, 35)),
    Shape(9, 3, 16, 2, 2, (10, 45)),
    Shape(1, 6, 16, 4, 2, (-15, 40)),
    Shape(4, 2, 24, 4, 4, (-5, 40)),
    Shape(4, 5, 8, 2, 1, (-10, 45)),
    Shape(3, 3, 4, 2, 2, (-25, 105)),
    Shape(2, 3, 16, 2, 2, (-25, 105)),
)


def draw(rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """One problem's channels `[cell, user, bs, rx, tx]` and weights `[cell, user]`.

    Several subcarriers are a first axis of the channels.
    """
    gain_db, bearing, line_of_sight = _large_scale(rng, shape)
    close = shape.close > 0 and rng.random() < shape.close
    if close:
        bearing = _drawn_together(rng, bearing)
    band = None
    if shape.subcarriers > 1:
        band = Band(shape.subcarriers, delay_spread_ns=10 ** rng.uniform(1.2, 3.1))
    serving = np.einsum("lkl->lk", gain_db)
    gain_db += rng.uniform(*shape.snr_db) - np.median(serving) - 10 * np.log10(shape.tx)
    # Nobody is served more than 15 dB above the range, where the precision would give out.
    peak_db = gain_db.max(-1, keepdims=True) + 10 * np.log10(shape.tx)
    gain_db -= np.maximum(peak_db - shape.snr_db[1] - 15, 0)
    sparse = shape.sparse > 0 and rng.random() < shape.sparse
    if rng.random() < shape.independent and not sparse:
        entries = (*gain_db.shape, shape.rx, shape.tx)
        fading = band.rayleigh(rng, entries) if band else complex_normal(rng, entries)
        if close:  # A part that the users of a cell have in common.
            own = np.sqrt(10 ** rng.uniform(-3, 0, (*serving.shape, 1, 1, 1))).astype(np.float32)
            own[:, 0] = 1
            fading = own * fading + np.sqrt(1 - own**2) * fading[..., :1, :, :, :]
    else:
        fading = _clustered(rng, shape, bearing, line_of_sight, band, sparse)
    channels = fading * (10 ** (gain_db / 20)).astype(np.float32)[..., None, None]

    weights = np.ones(serving.shape)
    if rng.random() < 0.35:
        weights = 10 ** rng.uniform(-rng.uniform(0.5, 2.5), 0, serving.shape)
    if rng.random() < 0.1:
        weights[rng.random(serving.shape) < 0.25] = 0
    if rng.random() < 0.1:
        channels[..., rng.random(serving.shape) < 0.25, :, :, :] = 0
    return channels, weights


def _drawn_together(rng: np.random.Generator, bearing: np.ndarray) -> np.ndarray:
    """Most users of each cell move to within some degrees of its first."""
    near = bearing[:, :1] + np.radians(10 ** rng.uniform(-0.3, 1.2)) * rng.normal(
        size=bearing.shape
    )
    return np.where(rng.random((*bearing.shape[:2], 1)) < 0.8, near, bearing)


def _large_scale(rng: np.random.Generator, shape: Shape) -> tuple[np.ndarray, ...]:
    """Per link: gain in dB, bearing from the array's broadside, and line of sight."""
    sectors = 3 if shape.cells % 3 == 0 and rng.random() < 0.7 else 1
    cell = np.arange(shape.cells)
    sites = site_positions(shape.cells // sectors)[cell // sectors]
    facing = np.exp(2j * np.pi * (cell % sectors) / sectors)
    local = drop_users(rng, shape.cells * shape.users, rng.uniform(0.04, 0.35))
    local = (abs(local) * np.exp(1j * np.angle(local) / sectors)).reshape(shape.cells, -1)
    offsets = (sites[:, None] + local * facing[:, None])[..., None] - sites
    distance, bearing = abs(offsets), np.angle(offsets / facing)

    def per_site(values: np.ndarray) -> np.ndarray:
        return values[..., cell // sectors]

    sight_range = rng.uniform(0.05, 0.5) if rng.random() < 0.6 else 1e-3
    line_of_sight = per_site(rng.random(distance.shape)) < np.exp(-distance / sight_range)
    gain_db = (
        -rng.uniform(28, 42) * np.log10(distance)
        + rng.uniform(3, 10) * per_site(rng.standard_normal(distance.shape))
        + rng.uniform(5, 18) * line_of_sight
    )
    if sectors > 1:
        gain_db -= np.minimum(12 * (bearing / np.radians(65)) ** 2, 30)
    if rng.random() < 0.4:  # Indoor users lose the same on every link.
        indoor = rng.random(local.shape) < 0.7
        gain_db -= (indoor * rng.uniform(5, 30, local.shape))[..., None]
    if rng.random() < shape.textbook:  # No geometry: all links alike, as in textbook models.
        gain_db = rng.uniform(0, 10) * rng.standard_normal(distance.shape)
        if shape.sheltered > 0 and rng.random() < shape.sheltered:
            gain_db = gain_db * rng.random() + rng.uniform(3, 20) * np.eye(shape.cells)[:, None]
    return gain_db, bearing, line_of_sight


def _clustered(
    rng: np.random.Generator,
    shape: Shape,
    bearing: np.ndarray,
    line_of_sight: np.ndarray,
    band: Band | None,
    sparse: bool,
) -> np.ndarray:
    """A sum of plane waves with unit mean power; the first is the line of sight."""
    paths = (*bearing.shape, 1 if sparse else int(rng.choice([1, 2, 3, 5, 8, 12, 16, 16, 16])))
    later = np.arange(paths[-1]) > 0
    spread = np.radians(rng.uniform(3, 40))
    azimuth = bearing[..., None] + spread * later * rng.standard_normal(paths)
    elevation = rng.uniform(-0.25, 0, (*bearing.shape, 1)) + spread / 5 * rng.standard_normal(paths)
    power = rng.exponential(size=paths) * np.exp(-np.arange(paths[-1]) / rng.uniform(2, 12))
    power[..., 0] += line_of_sight * power.sum(-1) * 10 ** rng.uniform(0, 1.3)
    power /= power.sum(-1, keepdims=True)

    def array(count: int, phase_step: np.ndarray) -> np.ndarray:
        return phasor(phase_step[..., None] * np.arange(count))

    polarisations = int(rng.choice([1, 2 - shape.tx % 2]))
    rows = int(rng.choice([n for n in (1, 2, 4) if shape.tx % (n * polarisations) == 0]))
    departure = (
        array(polarisations, rng.uniform(0, 2 * np.pi, paths))[..., :, None, None]
        * array(rows, np.pi * np.sin(elevation))[..., None, :, None]
        * array(shape.tx // rows // polarisations, np.pi * np.sin(azimuth))[..., None, None, :]
    ).reshape(*paths, shape.tx)
    arrival = array(shape.rx, np.pi * np.sin(rng.uniform(0, 2 * np.pi, paths)))
    gains = np.sqrt(power).astype(np.float32) * phasor(rng.uniform(0, 2 * np.pi, paths))
    if band:
        delays = later * rng.exponential(band.delay_spread_ns * band.spacing_khz * 1e-6, paths)
        gains = gains * phasor(-2 * np.pi * np.multiply.outer(np.arange(band.subcarriers), delays))
    return (arrival * gains[..., None]).mT @ departure
