"""Solving outside JAX transformations, where each problem can get the treatment it needs."""

import warnings

import numpy as np

from deepfp_jax.problem import Problem
from deepfp_jax.solution import Solution, Status
from deepfp_jax.solving import planning
from deepfp_jax.solving.driver import Plan, Shared, needs_double
from deepfp_jax.solving.scaling import Batch

_SMALL_NETWORK_ANTENNAS = 48
_HIGH_SNR = 30.0
_OPINION_STEPS = 30
_OPINION_SHARE = 0.96


def solve_batch(
    problem: Problem,
    batch: Batch,
    plan: Plan,
    shared: Shared,
    precision: str | None,
    second_opinion: bool,
) -> Solution:
    """The solutions along one flat axis."""
    gains = batch.peak_gains()
    out = _solve_chosen(batch, batch.everything, gains, plan, shared, precision)
    if second_opinion:
        _take_second_opinion(out, batch, gains, problem, plan.streams, precision)
    _warn_of_trouble(out.status)
    return out


def _solve_chosen(
    batch: Batch,
    chosen: np.ndarray,
    gains: np.ndarray,
    plan: Plan,
    shared: Shared,
    precision: str | None,
) -> Solution:
    """Solves the `chosen` problems, in arrays with a row for every problem."""
    if precision is None:
        double = needs_double(plan.method, gains[chosen])
    else:
        double = np.full(len(chosen), precision == "double")
    real, complex_ = (float, complex) if precision == "double" else (np.float32, np.complex64)
    cells, users, _, _, tx = batch.arrays.channels.shape[-5:]
    out = Solution(
        beamformers=np.empty((batch.count, cells, users, tx, plan.streams), complex_),
        rates=np.empty((batch.count, cells, users), real),
        wsr=np.empty(batch.count, real),
        iterations=np.empty(batch.count, np.int32),
        converged=np.empty(batch.count, bool),
        status=np.zeros(batch.count, np.int32),
        trace=np.empty((batch.count, plan.iterations + 1), real),
    )

    def store(indices: np.ndarray, solution: Solution) -> None:
        for target, values in zip(out, batch.to_user_units(solution, indices), strict=True):
            target[indices] = values

    if not double.all():
        batch.map_on_host(plan, shared, chosen[~double], False, store)
    if precision is None:
        double |= out.status[chosen] >= Status.NEEDS_DOUBLE
    if double.any():
        batch.map_on_host(plan, shared, chosen[double], True, store)
    return out


def _take_second_opinion(
    out: Solution,
    batch: Batch,
    gains: np.ndarray,
    problem: Problem,
    streams: int,
    precision: str | None,
) -> None:
    """Checks small, crowded networks at high SNR against WMMSE, and takes its clearly better ones.

    Their local optima lie far apart, so any single descent can miss by a fifth. In a large network
    such misses average out.
    """
    cells, users, _, tx = problem.sizes
    crowded = cells * tx <= _SMALL_NETWORK_ANTENNAS and cells * users * streams >= tx
    chosen = np.flatnonzero(crowded & (gains > _HIGH_SNR) & (out.status == Status.OK))
    if not chosen.size:
        return
    plan, _, _ = planning.make_plan(problem, "wmmse", streams=streams, iterations=_OPINION_STEPS)
    other = _solve_chosen(batch, chosen, gains, plan, Shared(), precision or "double")
    better = chosen[out.wsr[chosen] < _OPINION_SHARE * other.wsr[chosen]]
    for name in ("beamformers", "rates", "wsr", "converged"):
        getattr(out, name)[better] = getattr(other, name)[better]
    out.iterations[better] += _OPINION_STEPS
    out.trace[better, -1] = other.wsr[better]


def _warn_of_trouble(statuses: np.ndarray) -> None:
    for status in (Status.NEEDS_DOUBLE, Status.BREAKDOWN):
        if (hit := np.flatnonzero(statuses == status)).size:
            where = f"{hit.size} of {len(statuses)} problems, first at flat index {hit[0]}"
            warnings.warn(f"{where}: {status.advice}", RuntimeWarning, stacklevel=4)
