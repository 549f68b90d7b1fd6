"""Runs a function of one draw, in the user's units, over a batch. A draw has all its subbands."""

import copy
import functools
from typing import Any

import jax
import numpy as np

from deepfp_jax.iteration.instance import Shared
from deepfp_jax.problem import Problem
from deepfp_jax.solving.runtime import chunks
from deepfp_jax.solving.scaling import Batch


def shape_of(problem: Problem, batch: Batch) -> tuple[int, ...]:
    """The batch's axes that count draws."""
    return batch.shape[: len(batch.shape) - bool(problem.subband)]


def with_arrays(problem: Problem, arrays: dict[str, Any]) -> Problem:
    """Unchecked. The cost of power follows the budgets."""
    problem = copy.copy(problem)
    vars(problem).update(arrays)
    if problem.power_cost is not None:
        vars(problem).update(power_cost=problem.power)
    return problem


def listed(problem: Problem, batch: Batch, *more: Any) -> tuple[Any, ...]:
    """Along one axis of draws. Each gets its own view of every array, and so its own slopes.

    The leaves of `more` begin with the axes of the draws.
    """
    draws = shape_of(problem, batch)

    def whole(name: str, array: Any) -> Any:
        if name == "channels":
            return batch.xp.broadcast_to(array, draws + array.shape[-5 - bool(problem.subband) :])
        return batch.xp.broadcast_to(array, batch.shape + problem.shape_of(name))

    arrays = {
        name: whole(name, x)
        for name, x in ({"channels": problem.channels} | problem.fields).items()
    }
    arrays, *rest = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(draws) :]), (arrays, *more))
    return with_arrays(problem, arrays), *rest


def on_host(
    function: chunks.OfOne,
    shared: Shared,
    draws: tuple[Any, ...],
    batch: Batch,
    double: bool,
    least_bytes: int,
    what: str,
) -> list[np.ndarray]:
    """The leaves of the results for `listed` draws. One program serves batches of every length.

    One problem of the batch needs at least `least_bytes`. `what` is being found, for messages.
    """
    count = len(draws[0].channels)
    out: list[np.ndarray] = []

    def load(indices: np.ndarray) -> Any:
        canonical, taken = jax.dtypes.canonicalize_dtype, chunks.as_rows(indices)
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda x: np.ascontiguousarray(x[taken], canonical(x.dtype)), draws)

    entries, least = (batch.count // count * x for x in (batch.entries, least_bytes))
    what = f"{what} {batch.description}"
    planned = max(count, 2) if shape_of(draws[0], batch) else 1
    with jax.enable_x64(double):
        work = chunks.Work(function, shared, load, planned, entries, least, what)
        work.run([np.arange(count)], functools.partial(chunks.gather, out, count))
    return out
