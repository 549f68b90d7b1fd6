"""`python -m benchmarks.tails`: `deepfp-plus` on problems whose local optima lie far apart."""

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from deepfp_jax.evaluation import tables
from deepfp_jax.scenarios.draws import complex_normal, generator, phasor
from deepfp_jax.sources.base import Case
from deepfp_jax.system import terminal

_POWER = 100.0
_POLISHED = 4


def _plain(channels: np.ndarray, power: float = _POWER) -> Case:
    problem = dfp.Problem(channels, power, 1.0)
    return Case(problem, problem, {})


def close_users(count: int, users: int = 3, antennas: int = 16) -> Case:
    """A linear array at 20 dB. Each user has a direct path and four that are 10 to 30 dB weaker.

    Two users are within three degrees of each other.
    """
    rng = generator(0, "test", 0)
    angles = rng.uniform(-60, 60, (count, users, 5))
    angles[:, 1, 0] = angles[:, 0, 0] + rng.uniform(-3, 3, count)
    gains = complex_normal(rng, angles.shape) * 10 ** -rng.uniform(0.5, 1.5, (count, 1, 1)) / 2
    gains[..., 0] = phasor(rng.uniform(0, 2 * np.pi, (count, users)))
    steering = phasor(np.pi * np.sin(np.radians(angles))[..., None] * np.arange(antennas))
    return _plain((gains[..., None] * steering).sum(-2).reshape(count, 1, users, 1, 1, antennas))


def massive(count: int) -> Case:
    return _plain(complex_normal(generator(0, "test", 1), (count, 1, 4, 1, 4, 128)), 1000.0)


def links(count: int, size: int) -> Case:
    return _plain(complex_normal(generator(0, "test", size), (count, size, 1, size, 1, 1)))


def best_of_links(case: Case) -> np.ndarray:
    """The best of all on/off patterns, with the best few polished by WMMSE."""
    gains = _POWER * abs(np.asarray(case.true.channels)[:, :, 0, :, 0, 0]) ** 2
    size = gains.shape[-1]
    patterns = (np.arange(1, 2**size)[:, None] >> np.arange(size) & 1).astype(gains.dtype)
    best = []
    for one in gains:
        signal, others = patterns * np.diag(one), patterns @ (one * (1 - np.eye(size))).T
        best.append(patterns[np.argsort(np.log1p(signal / (1 + others)).sum(-1))[-_POLISHED:]])
    init = np.sqrt(_POWER) * np.stack(best, axis=1)[..., None, None, None]
    return np.max(dfp.solve(case.true, "wmmse", init=init, precision="double").wsr, axis=0)


def crowded(count: int) -> Case:
    """Two cells whose 6 streams share 2 antennas, at 40 dB. Other cells' links are 10 dB weaker."""
    gains = np.where(np.eye(2), 1, 0.3)[:, None, :, None, None]
    return _plain(gains * complex_normal(generator(0, "test", 2), (count, 2, 3, 2, 2, 2)), 1e4)


def main(samples: int = 1000, sizes: tuple[int, ...] = (4, 10, 18)) -> None:
    dfp.use_all_cores()
    rows = []

    def add(name: str, case: Case, yardstick: np.ndarray, **options: int) -> None:
        rows.append({"Problems": name} | shares.row(case, yardstick, **options))
        terminal.say(str(rows[-1]))

    case = close_users(samples)
    wmmse = shares.call(case, "wmmse", iterations=1000, precision="double")
    add("Close users, against WMMSE-1000", case, np.asarray(wmmse().wsr))
    case = crowded(max(samples // 5, 2))
    best = np.asarray(shares.call(case, "wmmse", precision="double")().wsr)
    add("Crowded cells, against WMMSE-100", case, best)
    add("The same with `starts=8`", case, best, starts=8)
    case = massive(max(samples // 10, 2))
    add(
        "128 antennas at 30 dB, against `rzf`",
        case,
        np.asarray(shares.call(case, "rzf", streams=1)().wsr),
        streams=1,
    )
    for size in sizes:
        case = links(max(samples // 5, 2), size)
        best = best_of_links(case)
        add(f"{size} links, against the optimum", case, best)
        add("The same with `starts=32`", case, best, starts=32)
    terminal.show(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
