"""Time by the length of the batch. `JAX_PLATFORMS=cpu` gives the same table without the GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import one_cell
from benchmarks.problems import paper_problems
from deepfp_jax.evaluation.timing import race

_SOLVERS: dict[str, dict[str, Any]] = {
    "default": {},
    "4 layers": {"iterations": 4},
    "wmmse": {"method": "wmmse"},
}


def _one_cell(count: int) -> dfp.Problem:
    return dfp.Problem.from_matrix(one_cell.rayleigh(count, 4, 8), one_cell.POWER, 1.0)


NETWORKS: dict[str, tuple[Callable[[int], dfp.Problem], tuple[int, ...]]] = {
    "4 x 8": (_one_cell, (1, 2**15)),
    "paper": (paper_problems, (1, 2**9)),
}


def by_length(rounds: int) -> dict[str, Any]:
    return {
        f"{name}, batch of {count}": timed(draw(count), rounds)
        for name, (draw, counts) in NETWORKS.items()
        for count in counts
    }


def timed(problem: dfp.Problem, rounds: int) -> dict[str, Any]:
    """The mean rates show that two backends do the same work."""
    calls = {name: partial(dfp.solve, problem, **options) for name, options in _SOLVERS.items()}
    rates = {name: float(np.mean(call().wsr)) for name, call in calls.items()}
    times = race(calls, rounds, compiled=True)
    count = problem.batch_shape[0]
    return {"ms_per_problem": {n: 1e3 * x / count for n, x in times.items()}, "sum_rate": rates}
