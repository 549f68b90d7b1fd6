"""`precode` on one cell of one-antenna users, against the NumPy that an expert would write."""

import bisect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import deepfp_jax as dfp
from deepfp_jax.evaluation.timing import race

SHAPES = ((4, 8), (8, 16), (16, 64))  # users, antennas
POWER = 10.0  # The noise is 1.
BATCH, _CALLS = 4096, 32
_NEAR = 0.999
_CONVERGED = 200  # iterations


def rayleigh(count: int, users: int, tx: int) -> np.ndarray:
    parts = np.random.default_rng([36, users, tx]).standard_normal((count, users, 2 * tx))
    return (parts / np.sqrt(2)).astype(np.float32).view(np.complex64)


def rzf(H: np.ndarray, power: float) -> np.ndarray:
    """With equal power for all users."""
    users, adjoint = H.shape[-2], H.conj().mT
    V = adjoint @ np.linalg.inv(H @ adjoint + users / power * np.eye(users, dtype=H.dtype))
    return V * np.sqrt(power / users / np.vecdot(V.mT, V.mT).real)[..., None, :]


def reduced_wmmse(H: np.ndarray, power: float, iterations: int) -> np.ndarray:
    """From RZF, with V = H^H X (Zhao, Lu, Shi and Luo, "Rethinking WMMSE", 2023)."""
    users, adjoint = H.shape[-2], H.conj().mT
    gram, identity = H @ adjoint, np.eye(users, dtype=H.dtype)
    X = np.linalg.inv(gram + users / power * identity)
    X /= np.sqrt(np.vecdot(X.mT, (gram @ X).mT).real)[..., None, :]
    for _ in range(iterations):
        heard = gram @ X
        noise = np.vecdot(X, heard).real.sum(-1, keepdims=True) / power
        signal, total = np.diagonal(heard, 0, -2, -1), np.vecdot(heard, heard).real + noise
        weighted = signal / (total - abs(signal) ** 2)  # the receiver times its MSE weight
        load = (weighted * signal.conj()).real / total
        eta = load.sum(-1)[..., None, None] / power
        X = np.linalg.inv(load[..., None] * gram + eta * identity) * weighted[..., None, :]
    V = adjoint @ X
    return V * np.sqrt(power / np.vecdot(V, V).real.sum(-1))[..., None, None]


def sum_rates(H: np.ndarray, V: np.ndarray) -> np.ndarray:
    heard = abs(H.astype(complex) @ V) ** 2
    signal = np.diagonal(heard, 0, -2, -1)
    return np.log2(1 + signal / (1 + heard.sum(-1) - signal)).sum(-1)


def against_numpy(rounds: int) -> dict[str, Any]:
    return {
        f"{users} x {tx}": _compared(rayleigh(BATCH, users, tx), rounds) for users, tx in SHAPES
    }


def _compared(H: np.ndarray, rounds: int) -> dict[str, Any]:
    """WMMSE stops at 99.9% of our mean rate, or of its own final one, which may be lower."""
    ours = sum_rates(H, np.asarray(dfp.precode(H, POWER, 1.0).precoder))
    converged = sum_rates(H, reduced_wmmse(H, POWER, _CONVERGED))
    iterations = {"ours": _needed(H, ours.mean()), "its own": _needed(H, converged.mean())}
    solvers: dict[str, Callable] = {
        "default": partial(dfp.precode, power=POWER, noise=1.0),
        "rzf": partial(dfp.precode, power=POWER, noise=1.0, method="rzf"),
        "numpy rzf": partial(rzf, power=POWER),
    }
    for goal, count in iterations.items():
        solvers[f"numpy wmmse to {goal}"] = partial(reduced_wmmse, power=POWER, iterations=count)
    batch = race({name: partial(solve, H) for name, solve in solvers.items()}, rounds)
    singly = race({name: partial(_each, solve, H) for name, solve in solvers.items()}, rounds)
    percent = 100 * ours / converged
    return {
        "rival_iterations": iterations,
        "percent_of_converged": {
            "mean": percent.mean(),
            "standard_error": percent.std() / len(percent) ** 0.5,
            "worst": percent.min(),
        },
        "microseconds_in_a_batch": {name: 1e6 * x / len(H) for name, x in batch.items()},
        "microseconds_a_call": {name: 1e6 * x / _CALLS for name, x in singly.items()},
    }


def _needed(H: np.ndarray, rate: float) -> int:
    """The fewest iterations that come near this mean rate, or `_CONVERGED` if none do."""

    def after(iterations: int) -> float:
        return sum_rates(H, reduced_wmmse(H, POWER, iterations)).mean()

    enough = next((2**n for n in range(8) if after(2**n) >= _NEAR * rate), _CONVERGED)
    return bisect.bisect_left(range(enough), _NEAR * rate, lo=enough // 2, key=after)


def _each(solve: Callable, H: np.ndarray) -> None:
    for one in H[:_CALLS]:
        solve(one)
