"""`python -m benchmarks.ill_conditioned`: rate targets for users that are hard to tell apart.

The reference is the fixed point of Schubert and Boche, IEEE Trans. Veh. Technol., 2004, for one
station. It alternates between the uplink's MMSE filters and the exact powers for those filters.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from benchmarks.targets import sinr_db, total_power
from deepfp_jax.evaluation import tables
from deepfp_jax.scenarios.draws import complex_normal, generator

_ROUNDS = 60


def _line_of_sight(degrees: int, tx: int, rng: np.random.Generator, draws: int) -> np.ndarray:
    angles = np.deg2rad(rng.uniform(-degrees, degrees, (draws, 6, 1)))
    return np.exp(1j * np.pi * np.sin(angles) * np.arange(tx))


def _twins(users: int, rng: np.random.Generator, draws: int) -> np.ndarray:
    H = complex_normal(rng, (draws, users, 4))
    H[:, 1] = H[:, 0] + 0.01 * H[:, 1]
    return H


KINDS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Within 3°: 6 users, 8 antennas": functools.partial(_line_of_sight, 3, 8),
    "Within 14°: 6 users, 8 antennas": functools.partial(_line_of_sight, 14, 8),
    "Within 57°: 6 users, 4 antennas": functools.partial(_line_of_sight, 57, 4),
    "Two 1% apart: 4 users, 4 antennas": functools.partial(_twins, 4),
    "Two 1% apart: 6 users, 4 antennas": functools.partial(_twins, 6),
}


def draw(kind: str, draws: int, seed: int, snr_db: Any) -> np.ndarray:
    """`[draw, user, tx]` at power = noise = 1."""
    H = KINDS[kind](generator(seed, "test", 0), draws).astype(complex)
    return H * 10 ** (np.reshape(snr_db, (-1, 1, 1)) / 20)


def _gains(H: np.ndarray, uplink: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each user's MMSE filter: its own gain, and those of the others."""
    covariance = np.eye(H.shape[-1]) + H.conj().mT @ (uplink[..., None] * H)
    filters = np.linalg.solve(covariance, H.conj().mT)
    gains = abs(H @ (filters / np.linalg.norm(filters, axis=-2, keepdims=True))).mT ** 2
    return np.einsum("nkk->nk", gains), gains * (1 - np.eye(H.shape[1]))


def best_sinr(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest SINR that all users can have, and the uplink powers that give it."""
    uplink = np.full(H.shape[:2], 1 / H.shape[1])
    for _ in range(_ROUNDS):
        own, others = _gains(H, uplink)
        values, vectors = np.linalg.eig((others + 1) / own[..., None])
        uplink = abs(vectors[np.arange(len(H)), :, values.real.argmax(-1)])
        uplink /= uplink.sum(-1, keepdims=True)
    return 1 / values.real.max(-1), uplink


def least_power(H: np.ndarray, sinr: np.ndarray, uplink: np.ndarray) -> np.ndarray:
    """`uplink` must reach `sinr` already."""
    for _ in range(_ROUNDS):
        own, others = _gains(H, uplink)
        matrix = (own / sinr[:, None])[..., None] * np.eye(H.shape[1]) - others
        uplink = np.linalg.solve(matrix, np.ones((*own.shape, 1)))[..., 0]
    return uplink.sum(-1)


def _problem(H: np.ndarray) -> dfp.Problem:
    return dfp.Problem(H[:, None, :, None, None], 1.0, 1.0)


def max_min(H: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """The statuses, and how many dB the least SINR is below the optimum."""
    found = dfp.solve(_problem(H), objective="max-min", **options)
    least = np.asarray(dfp.rates(_problem(H), found.beamformers)).min((1, 2))
    return np.asarray(found.status), 10 * np.log10(best_sinr(H)[0]) - sinr_db(least)


def min_power(H: np.ndarray, below_db: float) -> tuple[np.ndarray, np.ndarray]:
    """The statuses and the excess power in dB, for targets this far below the max-min optimum."""
    best, uplink = best_sinr(H)
    sinr = best * 10 ** (-below_db / 10)
    found = dfp.solve(_problem(H), objective="min-power", min_rate=np.log2(1 + sinr)[:, None, None])
    return np.asarray(found.status), 10 * np.log10(
        total_power(found) / least_power(H, sinr, uplink)
    )


def main(draws: int = 1000) -> None:
    """SNRs run from 10 to 50 dB. Each draw is solved for max-min and for two least powers."""
    dfp.use_all_cores()
    rows = []
    for kind in KINDS:
        H = draw(kind, draws, 0, np.linspace(10, 50, draws))
        status, error = np.stack([max_min(H), min_power(H, 0.2), min_power(H, 3)], 1)
        is_ok = status == dfp.Status.OK
        worst = abs(np.where(is_ok, error, 0)).max(1)
        rows.append(
            {
                "Users": kind,
                "Max-min not OK": (~is_ok[0]).sum(),
                "Worst OK, dB": f"{worst[0]:.3f}",
                "Least power not OK": (~is_ok[1:]).sum(),
                "Worst OK power, dB": f"{worst[1:].max():.3f}",
            }
        )
    print(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
