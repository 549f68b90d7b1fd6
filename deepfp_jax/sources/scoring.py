"""Scores a solution on the true channels, by the objective that was asked for."""

from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax import objectives
from deepfp_jax.inputs import bands
from deepfp_jax.inputs.fields import FIELDS, filled
from deepfp_jax.linalg import full_precision
from deepfp_jax.objectives.base import Goal, score, under_floor
from deepfp_jax.problem import Problem, has_channel
from deepfp_jax.solution import Solution
from deepfp_jax.solving.api import rates
from deepfp_jax.sources.base import Case


class Users(NamedTuple):
    utility: np.ndarray  # [problem]
    rates: np.ndarray  # of every user with a channel, in every problem and subband
    meets_floor: np.ndarray  # alike


def is_sum_rate(case: Case) -> bool:
    return case.objective == objectives.SUM_RATE and "max_rate" not in case.goal


def per_draw(problem: Problem, values: Any) -> np.ndarray:
    """The mean over a band, whose subcarriers are no independent samples."""
    values = np.asarray(values, float)
    if len(problem.batch_shape) == 1:
        return values
    return np.average(values, 1, bands.lengths(problem.channels.shape[1], problem.subcarriers))


@full_precision
def on_true_channels(case: Case, solution: Solution) -> tuple[np.ndarray, Users]:
    """The weighted sum rate per draw, and what the users get."""
    true, goal = case.true, case.goal
    wsr, found = solution.wsr, np.asarray(solution.rates)
    if case.known is not true:
        found = np.asarray(rates(true, solution.beamformers))
        wsr = (true.weights * found).sum((-2, -1))
    heard = np.asarray(true.channels) != 0
    heard = bands.reduce(np.logical_or, heard, true.subband, 1) if true.subband else heard
    own = has_channel(heard, true.served_by, np)
    utility = wsr
    if not is_sum_rate(case):
        given = {
            n: x
            for n, x in case.posed.fields.items()
            if FIELDS[n].axes == "cell user" and FIELDS[n].scale
        }
        arrays = jax.tree.map(
            lambda x: np.broadcast_to(x, found.shape).reshape(-1, *found.shape[-2:]),
            (own, given, found),
        )

        def one(own: Any, given: dict[str, Any], found: Any) -> jax.Array:
            objective = objectives.lookup(case.objective)
            return score(filled(Goal, objective=objective, reachable=own, **given), found).utility

        utility = np.reshape(jax.vmap(one)(*arrays), wsr.shape)
    met = ~under_floor(found, goal.get("min_rate", 0.0))
    return per_draw(true, wsr), Users(per_draw(true, utility), found[own], np.asarray(met)[own])
