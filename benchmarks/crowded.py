"""`python -m benchmarks.crowded [TABLE ...]`: `deepfp-plus` where it must choose whom to serve."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from deepfp_jax.scenarios.draws import complex_normal, generator

Shape = tuple[int, int, int, int]  # cells, users, rx, tx
Row = dict[str, Any]
SHAPES: tuple[Shape, ...] = (
    (1, 20, 1, 4),
    (1, 24, 2, 8),
    (1, 64, 1, 32),
    (2, 4, 2, 2),
    (3, 12, 1, 4),
    (3, 10, 2, 4),
    (7, 16, 1, 8),
    (7, 8, 2, 4),
)
_SNRS_DB = (10, 25, 40)
_WEIGHT_DECADES = ((0, 0), (-1, 0), (-6, 3))


def _generator(*setting: int) -> np.random.Generator:
    return generator(0, "test", int("".join(f"{x:03}" for x in setting)))


def rayleigh(
    shape: Shape, draws: int, snr_db: int, others_db: int, spread_db: int = 0
) -> np.ndarray:
    """Channels at power = noise = 1. Other cells are `others_db` weaker, and gains log-normal."""
    cells, users, rx, tx = shape
    rng = _generator(*shape, snr_db, others_db, spread_db)
    gains_db = snr_db - others_db * (1 - np.eye(cells))[:, None]
    gains_db = gains_db + spread_db * rng.normal(size=(draws, cells, users, cells))
    fading = complex_normal(rng, (*gains_db.shape, rx, tx))
    return 10 ** (gains_db[..., None, None] / 20) * fading


def _row(name: str, found: np.ndarray, rival: np.ndarray) -> Row:
    """Both are `[setting, draw]`."""
    order = np.argsort(found.mean(-1) / rival.mean(-1))
    lowest, highest = (shares.percent(found[i], rival[i]) for i in order[[0, -1]])
    means = {"Worst setting %": lowest, "Best setting %": highest}
    return {
        "Network": name,
        "Draws": found.size,
        **means,
        "Worst draw %": shares.worst(found, rival),
    }


def cells(draws: int) -> Iterator[Row]:
    """Against 100 WMMSE iterations, from the start that is best for each setting."""
    for shape in SHAPES:
        rng = _generator(*shape)
        settings = [
            (rayleigh(shape, draws, snr, 10, spread), 10 ** rng.uniform(*span, (draws, *shape[:2])))
            for snr, spread, span in itertools.product(_SNRS_DB, (0, 6), _WEIGHT_DECADES)
        ]
        channels, weights = map(np.concatenate, zip(*settings, strict=True))
        problem = dfp.Problem(channels, 1.0, 1.0, weights / weights.max((1, 2), keepdims=True))
        each = (dfp.Problem(h, 1.0, 1.0, w / w.max((1, 2), keepdims=True)) for h, w in settings)
        rival = np.stack([shares.strongest(shares.plain(one)).scores for one in each])
        found = np.asarray(dfp.solve(problem).wsr).reshape(-1, draws)
        yield _row("{0} x {1} users, {3} x {2} antennas".format(*shape), found, rival)


def best_on_off(gains: np.ndarray) -> float:
    """The best sum rate of single-antenna links with SNRs `[receiver, sender]`, each on or off."""
    size = len(gains)
    patterns = (np.arange(1, 2**size) >> np.arange(size)[:, None] & 1).astype(np.float32)
    own = np.diag(np.diag(gains)).astype(np.float32)
    others = (gains * (1 - np.eye(size))).astype(np.float32)
    return float(np.log2(1 + own @ patterns / (1 + others @ patterns)).sum(0).max())


def links(draws: int) -> Iterator[Row]:
    """Against the best of all on/off patterns."""
    for size in (4, 10, 20):
        settings = itertools.product(_SNRS_DB, (0, 10))
        channels = np.stack([rayleigh((size, 1, 1, 1), draws, *setting) for setting in settings])
        best = [[best_on_off(abs(one[:, 0, :, 0, 0]) ** 2) for one in each] for each in channels]
        found = np.asarray(dfp.solve(dfp.Problem(channels, 1.0, 1.0)).wsr)
        yield _row(f"{size} links", found, np.array(best))


def macro_and_picos(draws: int) -> dfp.Problem:
    """Four stations serve 24 users jointly. A station's users differ only in their path loss."""
    rng = _generator(24)
    gains_db = rng.normal([36, 21, 21, 21], [9, 12, 12, 12], (draws, 24, 4))
    channels = 10 ** (gains_db[..., None, None] / 20) * complex_normal(rng, (draws, 1, 4, 2, 4))
    return dfp.Problem(channels[:, None], [20, 1, 1, 1], 1.0, served_by=True)


def aligned_rates(channels: np.ndarray) -> np.ndarray:
    """Three 2 x 2 links `[draw, rx link, tx link, 2, 2]` under the better of their two alignments.

    The closed form is that of Cadambe and Jafar, IEEE Trans. Inf. Theory, 2008.
    """
    h, solve = channels.transpose(1, 2, 0, 3, 4), np.linalg.solve
    second, third = solve(h[2, 1], h[2, 0]), solve(h[1, 2], h[1, 0])
    first = np.linalg.eig(solve(h[0, 2] @ third, h[0, 1] @ second)).eigenvectors
    beams = np.stack([first, second @ first, third @ first], 1)
    beams = np.moveaxis(beams / np.linalg.norm(beams, axis=-2, keepdims=True), -1, 0)
    problem = dfp.Problem(channels[:, :, None], 1.0, 1.0)
    return np.asarray(dfp.rates(problem, beams[..., None, :, None])).sum((-2, -1)).max(0)


def others(draws: int) -> Iterator[Row]:
    """Joint transmission against the strongest WMMSE, and three links against alignment."""

    def row(name: str, rival: str, solution: dfp.Solution, yardstick: np.ndarray) -> Row:
        found = np.asarray(solution.wsr)
        figures = shares.percent(found, yardstick), shares.worst(found, yardstick)
        named = dict(zip(("Mean %", "Worst draw %"), figures, strict=True))
        return {"Network": name, "Rival": rival, "Draws": len(found), **named}

    problem = macro_and_picos(4 * draws)
    start, best = shares.strongest(shares.plain(problem), streams=1)
    yield row("Macro and picos", f"WMMSE from `{start}`", dfp.solve(problem, streams=1), best)
    channels = rayleigh((3, 1, 2, 2), 4 * draws, 30, 0)
    problem, best = dfp.Problem(channels, 1.0, 1.0), aligned_rates(channels[:, :, 0])
    for starts in (1, 8):
        found = dfp.solve(problem, starts=starts)
        yield row(f"Three links, `starts={starts}`", "Alignment", found, best)


TABLES = {"cells": cells, "links": links, "others": others}


def main(names: tuple[str, ...] = (), /, draws: int = 24) -> None:
    """Prints the named tables, or all: cells, links and others. `draws` is per setting."""
    shares.print_tables(TABLES, names, draws)


if __name__ == "__main__":
    command.run(main)
