"""Solves a slot: beamformers for the streams that have power, apart at a linear receiver."""

from typing import Any

import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.algorithms.base import Method
from deepfp_jax.inputs import fields
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem
from deepfp_jax.sionna import codewords
from deepfp_jax.sionna.slot import Slot
from deepfp_jax.solution import Solution, Values
from deepfp_jax.solving import pipeline
from deepfp_jax.solving.api import prepare, rates, separate_streams, solve


@full_precision
def solve_slot(
    slot: Slot, options: dict[str, Any], is_start: bool = False
) -> tuple[Solution, np.ndarray]:
    """The solution of `slot.problem`, and its streams' losses. `options` go to `solve`.

    A start for steps towards another objective is not worth more than the usual layers.
    """
    problem, streams = slot.problem, max(int(slot.ranks.max()), 1)
    options = options | fields.split_goal(slot.fields())[1]
    method = method_of(options)
    is_uneven = slot.shares_receivers or ((slot.ranks > 0) & (slot.ranks < streams)).any()
    takes_ranks = is_uneven and "ranks" in method.serves
    # Users with fewer streams than others, or with a receiver in common, need a start of their own.
    # A stream that starts at zero stays there, unless the method selects streams.
    needs_start = is_uneven and (method.step or slot.shares_receivers or not takes_ranks)
    if needs_start:
        narrowed = slot.on_own_modes(problem)
        unmoved: dict[str, Any] = options | {"iterations": 0, "tol": None, "starts": 1}
        found = solve(narrowed, streams=streams, **unmoved)
        options["init"] = method.step and apart(slot, found.beamformers, slot.ranks, narrowed)[0]
    if method.step or not needs_start:
        call = prepare(
            problem, streams=streams, ranks=slot.ranks if takes_ranks else None, **options
        )
        found = pipeline.solve(call.with_fixed_layers() if is_start else call)
    beamformers, losses = apart(slot, found.beamformers, slot.ranks)
    found = found._replace(beamformers=beamformers)
    return rescored(problem, found) if is_uneven else found, losses


def method_of(options: dict[str, Any]) -> Method:
    method, model = registry.lookup(options["method"]), options["model"]
    return method if model is None else method.with_features(model.architecture.features)


def apart(
    slot: Slot, beamformers: Values, ranks: np.ndarray, problem: Problem | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's strongest streams, as many as its rank, and their mean losses in a subband."""
    rotated, _, sinr = separate_streams(problem or slot.problem, beamformers)
    is_kept = np.arange(rotated.shape[-1]) < ranks[..., None]
    losses = slot.subband_mean(np.asarray(codewords.loss(sinr.astype(float))))
    return np.asarray(rotated) * is_kept[..., None, :], np.where(is_kept, losses, 1)


def rescored(problem: Problem, found: Solution) -> Solution:
    """With the rates of the beamformers that it holds now."""
    kept = np.asarray(rates(problem, found.beamformers), found.rates.dtype)
    return found._replace(rates=kept, wsr=(problem.weights * kept).sum((-2, -1)).astype(kept.dtype))
