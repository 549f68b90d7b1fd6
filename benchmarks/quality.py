"""`python -m benchmarks.quality`: `deepfp-plus` where cells have antennas to spare."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from benchmarks.problems import paper_problems, sionna_problems
from deepfp_jax.evaluation import tables
from deepfp_jax.scenarios.draws import complex_normal, generator, phasor
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource
from deepfp_jax.system import terminal


def close_users(count: int, users: int = 3, antennas: int = 16) -> dfp.Problem:
    """A linear array at 20 dB. Each user has a direct path and four that are 10 to 30 dB weaker.

    Two users are within three degrees of each other.
    """
    rng = generator(0, "test", 0)
    angles = rng.uniform(-60, 60, (count, users, 5))
    angles[:, 1, 0] = angles[:, 0, 0] + rng.uniform(-3, 3, count)
    gains = complex_normal(rng, angles.shape) * 10 ** -rng.uniform(0.5, 1.5, (count, 1, 1)) / 2
    gains[..., 0] = phasor(rng.uniform(0, 2 * np.pi, (count, users)))
    steering = phasor(np.pi * np.sin(np.radians(angles))[..., None] * np.arange(antennas))
    channels = (gains[..., None] * steering).sum(-2).reshape(count, 1, users, 1, 1, antennas)
    return dfp.Problem(channels, 100.0, 1.0)


def settings(samples: int, files: Sequence[Path]) -> Iterator[tuple[str, dfp.Problem]]:
    yield "`paper`", (paper := paper_problems(samples))
    yield "`paper-text`", ScenarioSource(PRESETS["paper-text"], 0).problems("test", range(samples))
    weights = 100 ** -generator(0, "test", 99).random((samples, *paper.sizes[:2]))
    yield (
        "`paper`, weights over 100:1",
        dfp.Problem(paper.channels, paper.power, paper.noise, weights),
    )
    yield "`paper`, 1 cell", paper_problems(4 * samples, cells=1)
    yield "Two users within 3° of each other", close_users(16 * samples)
    for path in files:
        drops = sionna_problems(path)
        yield path.stem, dfp.Problem(drops.channels[:, 0, 0], drops.power, drops.noise)


def main(files: tuple[Path, ...] = (), /, samples: int = 48) -> None:
    """Adds a row for each Sionna file: users in blocks, 43 dBm, noise -94 dBm."""
    dfp.use_all_cores()
    rows = []
    for name, problem in settings(samples, files):
        rows.append({"Channels": name} | shares.row(shares.plain(problem)))
        terminal.say(str(rows[-1]))
    terminal.show(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
