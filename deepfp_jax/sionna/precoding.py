"""Solves a slot: beamformers for the streams that have power, apart at a linear receiver."""

from typing import Any

import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.errors import warn
from deepfp_jax.inputs import fields
from deepfp_jax.problem import Problem
from deepfp_jax.sionna.slot import Slot
from deepfp_jax.solution import Solution, Status, Values
from deepfp_jax.solving.api import rates, separate_streams, solve


def solve_slot(slot: Slot, options: dict[str, Any]) -> Solution:
    """For all users and streams of the slot. `options` go to `solve`."""
    problem, streams = slot.problem(), max(int(slot.ranks.max()), 1)
    options = options | fields.split_goal(slot.fields())[1]
    # Users with fewer streams than others, or with a receiver in common, need a start of their own.
    # A stream that starts at zero stays there, unless the method selects streams.
    is_uneven = slot.shares_receivers or ((slot.ranks > 0) & (slot.ranks < streams)).any()
    if is_uneven:
        narrowed = slot.on_own_modes(problem)
        unmoved: dict[str, Any] = options | {"iterations": 0, "tol": None, "starts": 1}
        found = solve(narrowed, streams=streams, **unmoved)
        options["init"] = _apart(narrowed, found.beamformers, slot.ranks)
        method = registry.lookup(options["method"])
        if options["model"] is not None:
            method = method.with_features(options["model"].architecture.features)
        options["ranks"] = slot.ranks if method.selects else None
    if not is_uneven or registry.lookup(options["method"]).step:
        found = solve(problem, streams=streams, **options)
    beamformers = _apart(problem, found.beamformers, slot.ranks)
    if is_uneven:
        kept = np.asarray(rates(problem, beamformers), found.rates.dtype)
        wsr = (problem.weights * kept).sum((-2, -1)).astype(kept.dtype)
        found = found._replace(rates=kept, wsr=wsr)
    for status in map(Status, np.unique(found.status)):
        if status != Status.OK:
            warn(f"some subbands ended with {status.name}: {status.advice}")
    return found._replace(
        beamformers=slot.all_streams(beamformers), rates=slot.all_users(np.asarray(found.rates))
    )


def _apart(problem: Problem, beamformers: Values, ranks: np.ndarray) -> np.ndarray:
    """Each user's strongest streams, as many as its rank."""
    rotated = np.asarray(separate_streams(problem, beamformers).beamformers)
    return rotated * (np.arange(rotated.shape[-1]) < ranks[..., None, None])
