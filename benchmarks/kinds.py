"""The kinds of network of `benchmarks.envelope`, at power = noise = 1 unless they say otherwise.

A link's SNR is that of one antenna pair at the whole budget. The draws take the SNRs in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import deepfp_jax as dfp
from benchmarks.problems import paper_source, sionna_problems
from deepfp_jax.scenarios.draws import Split, complex_normal, generator, phasor

SNRS_DB = np.arange(-10, 51, 10)
Draw = Callable[[np.random.Generator, int], np.ndarray]  # [draw, cell, user, bs, rx, tx]


class Kind(NamedTuple):
    name: str
    problem: dfp.Problem
    bounds: dict[str, Any]  # arguments of `solve`


def rayleigh(cells: int, users: int, tx: int, rx: int = 1, spread_db: float = 0) -> Draw:
    """Each link's gain is up to `spread_db` below the SNR."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        gains_db = rng.uniform(-spread_db, 0, (count, cells, users, cells, 1, 1))
        return 10 ** (gains_db / 20) * complex_normal(rng, (count, cells, users, cells, rx, tx))

    return draw


def line_of_sight(tx: int, degrees: float) -> Draw:
    """Six users within this angle of a linear array's broadside."""

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        angles = np.radians(rng.uniform(-degrees, degrees, (count, 1, 6, 1, 1, 1)))
        return phasor(np.pi * np.sin(angles) * np.arange(tx))

    return draw


def low_rank(rng: np.random.Generator, count: int) -> np.ndarray:
    """Six users on 8 antennas see the same four scatterers, and little else."""
    angles = np.radians(rng.uniform(-60, 60, (count, 4, 1)))
    paths = complex_normal(rng, (count, 6, 4)) @ phasor(np.pi * np.sin(angles) * np.arange(8)) / 2
    return (paths + 0.01 * complex_normal(rng, paths.shape)).reshape(count, 1, 6, 1, 1, 8)


def near_field(rng: np.random.Generator, count: int) -> np.ndarray:
    """Sixteen users, 20 to 200 wavelengths from a square of 576 antennas whose gain is left out."""
    across = np.stack(np.meshgrid(*[np.arange(24) / 2 - 5.75] * 2, [0]), -1).reshape(-1, 3)
    places = rng.uniform([-0.5, -0.1, 1], [0.5, 0.1, 1], (count, 16, 3))
    places *= rng.uniform(20, 200, (count, 16, 1))
    distances = np.linalg.norm(places[:, :, None] - across, axis=-1)
    paths = phasor(2 * np.pi * (distances % 1)) * 60 / distances / 24
    return paths.reshape(count, 1, 16, 1, 1, 576)


def cell_free(rng: np.random.Generator, count: int) -> np.ndarray:
    """Ten users among 16 points of 2 antennas. The SNR is that of the mean user's best point."""
    points, users = (rng.random((count, *shape, 2)) for shape in ((1, 16), (10, 1)))
    gains_db = -36.7 * np.log10(np.hypot(np.linalg.norm(users - points, axis=-1), 0.05))
    gains_db -= gains_db.max(-1).mean(-1)[:, None, None]
    fading = complex_normal(rng, (count, 1, 10, 16, 1, 2))
    return 10 ** (gains_db[:, None, :, :, None, None] / 20) * fading


def kinds(draws: int, files: Sequence[Path] = (), split: Split = "test") -> Iterator[Kind]:
    """`draws` counts those of a small network. A large one gets a seventh of them."""
    streams, few = iter(range(1, 100)), max(draws // 7, 2)

    def channels(draw: Draw, count: int = draws) -> np.ndarray:
        amplitudes = 10 ** (np.resize(SNRS_DB, count) / 20)
        return (draw(generator(0, split, 0, next(streams)), count).T * amplitudes).T

    def kind(name: str, H: np.ndarray, bounds: dict | None = None, **conditions: Any) -> Kind:
        return Kind(name, dfp.Problem(H, 1.0, 1.0, **conditions), bounds or {})

    yield kind("Rayleigh, 4 users, 8 antennas", channels(rayleigh(1, 4, 8)))
    yield kind("Line of sight within 14°, 6 users, 8 antennas", channels(line_of_sight(8, 14)))
    yield kind("Low-rank correlation, 6 users, 8 antennas", channels(low_rank))
    yield kind("Line of sight within 57°, 6 users, 4 antennas", channels(line_of_sight(4, 57)))
    yield kind("Gains over 30 dB, 6 users, 4 antennas", channels(rayleigh(1, 6, 4, spread_db=30)))
    yield kind("3 cells of 2 users, 4 x 2", channels(rayleigh(3, 2, 4, 2, spread_db=24)))
    H = channels(cell_free)
    gains = (abs(H) ** 2).sum((-2, -1))
    yield kind("Cell-free, clusters of 8", H, served_by=gains >= np.sort(gains)[..., -8:-7])
    yield kind("Near field, 16 users, 576 antennas", channels(near_field, 2 * few))
    H = channels(rayleigh(1, 6, 16, 2, spread_db=10))
    yield kind("6 users, 16 x 2, `max_streams=7`", H, {"max_streams": 7})
    H = channels(rayleigh(1, 6, 4, spread_db=10))
    best = np.asarray(dfp.solve(dfp.Problem(H, 1.0, 1.0), "duality", objective="max-min").rates)
    yield kind("Floors at a third of max-min, 6 users, 4 antennas", H, {"min_rate": best / 3})
    yield kind("Antenna limits, 6 users, 8 antennas", channels(low_rank), antenna_power=1 / 8)
    H = channels(lambda rng, count: _band(rayleigh(2, 3, 6, spread_db=10), rng, count))
    errors = 0.01 * (abs(H) ** 2).mean((1, -2, -1))[:, None]
    yield kind("Subbands and estimates, 2 cells of 3 users", H, subband=3, csi_error=errors)
    yield kind("16 users, 4 antennas", channels(rayleigh(1, 16, 4, spread_db=10), draws // 2))
    yield Kind("`paper`", paper_source().problems(split, range(few)), {})
    for path in files:
        drops = sionna_problems(path)
        yield Kind(path.stem, dfp.Problem(drops.channels[:, 0, 0], drops.power, drops.noise), {})


def _band(draw: Draw, rng: np.random.Generator, count: int) -> np.ndarray:
    """Three subcarriers of a path and a later one, 10 dB weaker."""
    first, later = draw(rng, count), draw(rng, count)
    return np.stack([first + 0.3 * turn * later for turn in phasor(np.arange(3.0))], 1)
