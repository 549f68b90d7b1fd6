"""`python -m benchmarks.settled`: what the default gives up where it returns its RZF start."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from deepfp_jax.evaluation import tables
from deepfp_jax.system import terminal

SHAPES = ((2, 4), (3, 6), (4, 8), (8, 16), (16, 64))  # users, antennas
_SEEDS = {"validation": 1, "test": 2}


def cells(split: str, draws: int, users: int, tx: int) -> Iterator[tuple[str, dfp.Problem]]:
    """Each kind of channel, from -10 to 50 dB."""
    rng = np.random.default_rng([_SEEDS[split], users, tx])
    fading = rng.normal(size=(draws, users, tx, 2)) @ [1, 1j] / np.sqrt(2)
    each_user, each_draw = rng.random((draws, users, 1)), rng.random((draws, 1, 1))
    kinds: dict[str, tuple[Any, Any]] = {
        "Rayleigh": (fading, 1),
        "Gains over 30 dB": (fading * 10 ** (-1.5 * each_user), 1),
        "Unequal weights": (fading, (1 - each_user * each_draw**2).mT),
        "Correlated": (fading * np.exp(-8 * each_draw * np.arange(tx) / tx), 1),
        "Line of sight": (np.exp(2j * np.pi * each_user * each_draw * np.arange(tx)), 1),
    }
    power = 10 ** rng.uniform(-1, 5, (draws, 1))
    for name, (H, weights) in kinds.items():
        yield name, dfp.Problem(H[:, None, :, None, None], power, 1.0, weights)


def losses(problem: dfp.Problem) -> np.ndarray:
    """In percent of the rate of 16 layers, for the draws that get no layer."""
    found = dfp.solve(problem)
    shares = np.asarray(found.wsr / dfp.solve(problem, iterations=16).wsr)
    return 100 * (1 - shares[np.asarray(found.iterations) == 0])


def main(split: str = "test", draws: int = 2000) -> None:
    dfp.use_all_cores()
    by_kind: dict[str, list[np.ndarray]] = {}
    for users, tx in SHAPES:
        for name, problem in cells(split, draws, users, tx):
            by_kind.setdefault(name, []).append(losses(problem))
    rows: list[dict[str, Any]] = []
    for name, each in by_kind.items():
        lost = np.concatenate(each)
        rows.append(
            {
                "Channels": name,
                "Draws with no layer, %": f"{100 * len(lost) / (draws * len(SHAPES)):.0f}",
                "Their mean loss, %": tables.with_error(
                    lost.mean(), tables.standard_error(lost), 4
                ),
                "Worst draw, %": f"{lost.max():.2f}",
            }
        )
    terminal.show(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
