"""`python -m benchmarks.crowded [TABLE ...]`: the default against rivals that are not ours."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from deepfp_jax.scenarios.draws import complex_normal, generator

Shape = tuple[int, int, int, int]  # cells, users, rx, tx
Row = dict[str, Any]
_SNRS_DB = (10, 25, 40)
_ALIGNING_STEPS = 300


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


def least_leakage_rates(channels: np.ndarray) -> np.ndarray:
    """Three 3 x 3 links, under the best of six alignments of four streams at equal power.

    Each minimises the leakage in turn at both ends (Gomadam, Cadambe and Jafar, 2011).
    """
    rng, problem, found = _generator(3), dfp.Problem(channels[:, :, None], 1.0, 1.0), []

    def quietest(h: np.ndarray, sent: list[np.ndarray]) -> list[np.ndarray]:
        filters = []
        for k, own in enumerate(sent):
            heard = [h[:, k, j] @ x / x.shape[-1] ** 0.5 for j, x in enumerate(sent) if j != k]
            leakage = np.sum([x @ x.conj().mT for x in heard], 0)
            filters.append(np.linalg.eigh(leakage).eigenvectors[..., : own.shape[-1]])
        return filters

    for streams in [(2, 1, 1), (1, 2, 1), (1, 1, 2)] * 2:
        sent = [np.linalg.qr(complex_normal(rng, (len(channels), 3, n))).Q for n in streams]
        for _ in range(_ALIGNING_STEPS):
            sent = quietest(channels.swapaxes(1, 2).conj().mT, quietest(channels, sent))
        beams = np.zeros((len(channels), 3, 1, 3, 2), complex)
        for k, n in enumerate(streams):
            beams[:, k, 0, :, :n] = sent[k] / n**0.5
        found.append(np.asarray(dfp.rates(problem, beams)).sum((-2, -1)))
    return np.max(found, 0)


def alignment(draws: int) -> Iterator[Row]:
    """Three links against interference alignment."""
    for antennas, snr_db, align in ((2, 30, aligned_rates), (3, 40, least_leakage_rates)):
        channels = rayleigh((3, 1, antennas, antennas), 4 * draws, snr_db, 0)
        problem, best = dfp.Problem(channels, 1.0, 1.0), align(channels[:, :, 0])
        for starts in (1, 8):
            found = np.asarray(dfp.solve(problem, starts=starts).wsr)
            yield {
                "Links": f"{antennas} x {antennas} at {snr_db} dB",
                "`starts`": starts,
                "Default %": shares.percent(found, best),
                "Worst draw %": shares.worst(found, best),
            }


TABLES = {"links": links, "alignment": alignment}


def main(names: tuple[str, ...] = (), /, draws: int = 24) -> None:
    """Prints the named tables, or all: links and alignment. `draws` is per setting."""
    shares.print_tables(TABLES, names, draws)


if __name__ == "__main__":
    command.run(main)
