"""Joint transmission on cell-free networks: rates and times against WMMSE, and growth."""

import functools
from typing import Any

import jax
import numpy as np

import deepfp_jax as dfp
from benchmarks import shares
from deepfp_jax.evaluation.timing import race
from deepfp_jax.inputs.masks import Rule
from deepfp_jax.scenarios.cell_free import CellFree
from deepfp_jax.sources.simulated import ScenarioSource

# Access points, users, antennas per point, and the cluster's size or None for all.
NETWORKS: tuple[tuple[int, int, int, int | None], ...] = (
    (100, 40, 4, 4),
    (100, 40, 4, None),
    (100, 40, 1, None),
    (49, 20, 2, 16),
    (16, 8, 1, 4),
)
_DROPS = 16


def problems(points: int, users: int, tx: int, cluster: int | None, count: int = 1) -> dfp.Problem:
    """Always at the same density of access points."""
    scenario = CellFree(points, users, tx, side_km=points**0.5 / 10)
    return ScenarioSource(scenario, 0, rule=Rule(cluster)).problems("test", range(count))


def cell_free(rounds: int) -> dict[str, Any]:
    report = {}
    for network in NETWORKS:
        problem = problems(*network, count=_DROPS)
        calls = {
            name: functools.partial(dfp.solve, problem, name) for name in ("wmmse", "deepfp-plus")
        }
        calls["layers"] = functools.partial(dfp.solve, problem, iterations=16)
        _, found, layers = (np.asarray(call().wsr) for call in calls.values())
        start, yardstick = shares.strongest(shares.plain(problem))
        times = race(calls, max(rounds // 5, 1), compiled=True)
        row = {
            "rival_start": start,
            "deepfp-plus": shares.percent(found, yardstick),
            "worst": shares.worst(found, yardstick),
            "times_faster": round(times["wmmse"] / times["deepfp-plus"], 1),
            "16 layers": shares.percent(layers, yardstick),
            "16 layers, times_faster": round(times["wmmse"] / times["layers"], 1),
        }
        for name in ("zf-greedy", "rzf", "rzf-local"):
            row[name] = shares.percent(np.asarray(dfp.solve(problem, name).wsr), yardstick)
        report["{} points, {} users, {} antennas, cluster {}".format(*network)] = row
    return report


def growth(rounds: int) -> dict[str, Any]:
    """Ten times the channel's size with clusters of 4. Memory is the compiler's own figure."""
    pair = {"usual": problems(100, 40, 4, 4), "tenfold": problems(316, 127, 4, 4)}
    report = {}
    for name in ("deepfp-plus", "wmmse"):
        solve = jax.jit(functools.partial(dfp.solve, method=name))
        programs = {size: solve.lower(problem).compile() for size, problem in pair.items()}
        times = race(
            {size: functools.partial(programs[size], pair[size]) for size in pair},
            max(rounds // 2, 1),
        )
        usual, tenfold = (
            getattr(x.memory_analysis(), "temp_size_in_bytes", np.nan) for x in programs.values()
        )
        report[name] = {
            "ms": {size: 1e3 * value for size, value in times.items()},
            "time_ratio": times["tenfold"] / times["usual"],
            "memory_ratio": tenfold / usual,
        }
    return report
