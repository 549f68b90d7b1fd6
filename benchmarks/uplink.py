"""`python -m benchmarks.uplink [SECTION ...]`: large receivers, the uplink and `sum_capacity`."""

import functools
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, processes
from deepfp_jax.evaluation.tables import standard_error
from deepfp_jax.evaluation.timing import race
from deepfp_jax.scenarios.draws import complex_normal, generator

Row = dict[str, Any]
_ANTENNAS = (100, 300, 1000)
_TIMED: dict[str, Row] = {"default": {}, "wmmse:5": {"method": "wmmse", "iterations": 5}}
# Users, stations, antennas of each, stations in a cluster, and the side of the square in metres.
NETWORKS = {
    "cell-free": (40, 100, 1, 10, 1000),
    "one cell": (20, 1, 32, 1, 400),
    "overloaded": (12, 1, 4, 1, 200),
    "7 cells": (28, 7, 8, 1, 1000),
    "8 links": (8, 8, 1, 1, 400),
}


def large(link: str, rx: int) -> dfp.Problem:
    """7 cells of 6 users on 64 antennas, or 50 users in one cell's uplink."""
    rng = generator(39, "test", rx)
    if link == "uplink":
        gains = 10 ** rng.uniform(-2, 0, (8, 50, 1, 1, 1))
        return dfp.Problem.from_uplink(complex_normal(rng, (8, 50, 1, rx, 1)) * gains**0.5, 1, 1)
    channels = rng.standard_normal((7, 6, 7, rx, 128), np.float32).view(np.complex64)
    channels *= np.where(np.eye(7), 0.1, 0.03).astype(np.float32)[:, None, :, None, None]
    return dfp.Problem(channels, 1.0, 1.0)


def growth(draws: int) -> Iterator[Row]:
    """Memory is the peak of a process that makes the problem and solves it."""
    for link in ("downlink", "uplink"):
        problems = {rx: large(link, rx) for rx in _ANTENNAS}
        for name, options in _TIMED.items():
            calls = {
                str(n): functools.partial(dfp.solve, x, **options) for n, x in problems.items()
            }
            ms = [1e3 * x / np.prod(problems[100].batch_shape) for x in race(calls, 3).values()]
            yield {"link": link, "method": name, "ms": ms, "ratio": ms[-1] / ms[0]}
        code = "from benchmarks.uplink import dfp, large; dfp.solve(large({!r}, {}))"
        peaks = [processes.run(sys.executable, "-c", code.format(link, n))[2] for n in _ANTENNAS]
        yield {"link": link, "peak MB": peaks, "ratio": peaks[-1] / peaks[0]}


def network(name: str, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Channels at power = noise = 1, and the clusters. Users send 20 dBm against -96 dBm."""
    users, stations, rx, cluster, side = NETWORKS[name]
    rng = generator(39, "test", list(NETWORKS).index(name))
    offsets = rng.random((draws, users, 1, 2)) - rng.random((draws, 1, stations, 2))
    metres = np.hypot(side * np.linalg.norm(offsets, axis=-1), 10)
    gains_db = 116 - 30.5 - 36.7 * np.log10(metres) + rng.normal(0, 4, metres.shape)
    fading = complex_normal(rng, (*metres.shape, rx, 1))
    served_by = gains_db >= np.sort(gains_db)[..., -cluster, None]
    return fading * 10 ** (gains_db[..., None, None] / 20), served_by


def power_per_sinr(channels: np.ndarray, served_by: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """What each one-antenna user of one problem needs, while the others send `powers`."""
    needs = []
    for user, stations in enumerate(served_by):
        heard = channels[:, stations].reshape(len(channels), -1)
        others = np.delete(heard * np.sqrt(powers)[:, None], user, 0)
        covariance = np.eye(heard.shape[1]) + others.T @ others.conj()
        needs.append(1 / np.vdot(heard[user], np.linalg.solve(covariance, heard[user])).real)
    return np.array(needs)


def fixed_point(step: Callable[[np.ndarray], np.ndarray], users: int) -> np.ndarray:
    """Half steps, since whole ones may swing between two users."""
    powers = np.ones(users)
    while abs(np.log((new := step(powers)) / powers)).max() > 1e-7:
        powers = np.sqrt(powers * new)
    return new


def max_min_sinr(channels: np.ndarray, served_by: np.ndarray) -> float:
    def normalised(powers: np.ndarray) -> np.ndarray:
        return (needs := power_per_sinr(channels, served_by, powers)) / needs.max()

    return 1 / power_per_sinr(channels, served_by, fixed_point(normalised, len(channels))).max()


def least_powers(channels: np.ndarray, served_by: np.ndarray, sinr: float) -> np.ndarray:
    """By the iteration of Yates, IEEE J. Sel. Areas Commun., 1995."""
    return fixed_point(lambda x: sinr * power_per_sinr(channels, served_by, x), len(channels))


def timed(problem: dfp.Problem, **options: Any) -> tuple[dfp.Solution, float]:
    call = functools.partial(dfp.solve, problem, **options)
    return (found := call()), 1e3 * race({"": call}, 1)[""] / found.wsr.size


def targets(draws: int) -> Iterator[Row]:
    """The worst errors in dB. The floors are 1 dB below the max-min SINR."""
    for name in NETWORKS:
        channels, served_by = network(name, draws)
        problem = dfp.Problem.from_uplink(channels, 1.0, 1.0, served_by=served_by)
        best = np.array(list(map(max_min_sinr, channels, served_by)))
        least = np.array(list(map(least_powers, channels, served_by, best / 10**0.1)))
        fair, ms = timed(problem, objective="max-min")
        frugal, _ = timed(
            problem, objective="min-power", min_rate=np.log2(1 + best / 10**0.1)[:, None]
        )
        sinr = np.exp2(dfp.rates(problem, fair.beamformers).min(1)) - 1
        yield {
            "network": name,
            "max-min dB": abs(10 * np.log10(sinr / best)).max(),
            "power dB": abs(
                10 * np.log10(np.abs(frugal.beamformers[..., 0, 0]) ** 2 / least)
            ).max(),
            "not OK": np.count_nonzero([fair.status, frugal.status]),
            "ms": ms,
        }


def sum_rate(draws: int) -> Iterator[Row]:
    """In percent of the best of 8 runs of WMMSE-100 on each draw, one of them from full power."""
    for name in NETWORKS:
        channels, served_by = network(name, draws)
        problem = dfp.Problem.from_uplink(channels, 1.0, 1.0, served_by=served_by)
        best = dfp.solve(problem, "wmmse", starts=8).wsr
        for method in ("mrt", "wmmse", "deepfp-plus"):
            found, ms = timed(problem, method=method)
            shares = 100 * np.asarray(found.wsr / best)
            row = {"share": shares.mean(), "error": standard_error(shares), "worst": shares.min()}
            yield {"network": name, "method": method, "ms": ms} | row


def convex_capacity(H: np.ndarray) -> float:
    """Of `[user, rx, tx]` at power = noise = 1."""
    import cvxpy as cp

    sent = [cp.Variable((len(h), len(h)), hermitian=True) for h in H]
    received = sum(h.conj().T @ q @ h for h, q in zip(H, sent, strict=True))
    rules = [q >> 0 for q in sent] + [sum(cp.real(cp.trace(q)) for q in sent) <= 1]
    with warnings.catch_warnings(action="ignore"):  # of its own constants
        problem = cp.Problem(cp.Maximize(cp.log_det(np.eye(H.shape[-1]) + received)), rules)
        return problem.solve(cp.CLARABEL) / np.log(2)


def capacity(draws: int) -> Iterator[Row]:
    """From -10 to 30 dB."""
    for shape in ((4, 1, 8), (12, 1, 4), (3, 2, 4)):
        H = complex_normal(generator(39, "test", shape[0]), (draws, *shape))
        H *= 10 ** (np.linspace(-10, 30, draws)[:, None, None, None] / 20)
        bound = dfp.sum_capacity(H, 1.0, 1.0, layout="user rx tx")
        rates = dfp.precode(H, 1.0, 1.0, layout="user rx tx").rates.sum(-1)
        errors = 100 * (bound / list(map(convex_capacity, H)) - 1)
        yield {
            "shape": shape,
            "% over cvxpy": (errors.min(), errors.max()),
            "below the default": (bound < rates).sum(),
        }


SECTIONS = {"growth": growth, "targets": targets, "sum-rate": sum_rate, "capacity": capacity}


def main(sections: tuple[str, ...] = (), /, draws: int = 16) -> None:
    """Runs the named sections, or all. Keep the machine idle."""
    dfp.use_all_cores()
    for name in command.chosen("section", sections, SECTIONS):
        for row in SECTIONS[name](draws):
            shown = {
                k: x if isinstance(x, str) else np.float64(x).round(4).tolist()
                for k, x in row.items()
            }
            print(name, json.dumps(shown), flush=True)


if __name__ == "__main__":
    command.run(main)
