"""Scores a solution on the true channels, by the objective that was asked for."""

from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.conditions import objectives, subbands
from deepfp_jax.conditions.objectives import Goal
from deepfp_jax.problem import Problem, has_channel, heard_links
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
    _, shares = subbands.cut(problem.channels.shape[1], problem.subcarriers)
    return np.average(values, axis=1, weights=(shares > 0).sum(-1))


def on_true_channels(case: Case, solution: Solution) -> tuple[np.ndarray, Users]:
    """The weighted sum rate per draw, and what the users get."""
    true, goal = case.true, case.goal
    wsr, found = solution.wsr, np.asarray(solution.rates)
    if case.known is not true:
        found = np.asarray(rates(true, solution.beamformers))
        wsr = (true.weights * found).sum((-2, -1))
    heard = heard_links(np.asarray(true.channels))
    if true.subband:
        heard = np.logical_or.reduceat(heard, np.arange(0, heard.shape[1], true.subband), axis=1)
    own = has_channel(heard, true.served_by, np)
    utility = wsr
    if not is_sum_rate(case):
        arrays = np.broadcast_arrays(true.weights, own, goal.get("max_rate", np.inf), found)

        def one(weights: Any, own: Any, caps: Any, found: Any) -> jax.Array:
            return objectives.score(Goal(case.objective, weights, own, None, caps), found).utility

        flat = jax.vmap(one)(*(x.reshape(-1, *found.shape[-2:]) for x in arrays))
        utility = np.reshape(flat, wsr.shape)
    met = ~objectives.under_floor(found, goal.get("min_rate", 0.0))
    return per_draw(true, wsr), Users(per_draw(true, utility), found[own], np.asarray(met)[own])
