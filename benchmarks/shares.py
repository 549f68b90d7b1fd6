"""`deepfp-plus` and its untrained step as shares of a yardstick, on the same problems."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import deepfp_jax as dfp
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.timing import race
from deepfp_jax.sources import scoring
from deepfp_jax.sources.base import Case

_PROBE_ITERATIONS = 16


def call(case: Case, method: str, **options: Any) -> Callable[[], dfp.Solution]:
    return functools.partial(dfp.solve, case.known, method, **case.goal, **options)


def scores(case: Case, solution: dfp.Solution) -> np.ndarray:
    """The objective of each problem, on the true channels."""
    return scoring.on_true_channels(case, solution)[1].utility


def percent(values: np.ndarray, yardstick: np.ndarray) -> str:
    return tables.with_error(*tables.share(values, yardstick), digits=1)


def row(case: Case, yardstick: np.ndarray, **options: Any) -> dict[str, str]:
    """`options` go to `deepfp-plus`. `wmmse-sc` gets its time, rounded up, and its best iterate."""
    ours = call(case, "deepfp-plus", **options)
    alike = {name: value for name, value in options.items() if name != "iterations"}
    probe = call(case, "wmmse-sc", iterations=_PROBE_ITERATIONS, **alike)
    times = race({"ours": ours, "probe": probe}, rounds=2)
    steps = math.ceil(_PROBE_ITERATIONS * times["ours"] / times["probe"])
    base = call(case, "wmmse-sc", iterations=steps, trace=True, **alike)()
    untrained = scores(case, base)
    if case.known is case.true and not case.goal:  # Under a goal it keeps its best by itself.
        untrained = scoring.per_draw(case.true, np.asarray(base.trace).max(-1))
    found = scores(case, ours())
    return {
        "deepfp-plus %": percent(found, yardstick),
        "Worst": f"{100 * (found / yardstick).min():.1f}",
        "Under 95%": f"{(found < 0.95 * yardstick).sum()} of {len(found)}",
        "wmmse-sc % (iterations)": f"{percent(untrained, yardstick)} ({steps})",
        "Its worst": f"{100 * (untrained / yardstick).min():.1f}",
    }
