"""Step 1: the arguments of `solve` and `rates` that need no knowledge of the method."""

import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.arguments import as_level, is_traced, require_floors_under_caps
from deepfp_jax.errors import InputError, require_choice, require_count, require_positive
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; use Problem(channels, power, noise)"
        )


def precision(name: str | None) -> str | None:
    return None if name is None else require_choice("precision", name, ("single", "double"))


def key_data(key: int | jax.Array | None) -> Values:
    """The raw form of a seed or a JAX key."""
    if key is None or isinstance(key, int | numbers.Integral):
        require_count("key", key or 0, least=0)
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    try:
        data: Values = jax.random.key_data(key)
    except (TypeError, ValueError):
        data = np.empty(0)
    if data.shape != (2,):
        raise InputError("key is not a seed or one key; give an integer or jax.random.key(seed)")
    return data


def tolerance(tol: float | jax.Array | None) -> "Values | None":
    if tol is None:
        return None
    if is_traced(tol):
        return jax.numpy.asarray(tol)
    require_positive("tol", tol)
    return np.array(tol, np.float32)


def rate_bounds(
    problem: Problem, min_rate: ArrayLike | None, max_rate: ArrayLike | None
) -> dict[str, Values]:
    """The floors and caps that were given, by name."""
    given = {"min_rate": min_rate, "max_rate": max_rate}
    bounds = {
        name: problem.with_cells(as_level(name, values), 1)
        for name, values in given.items()
        if values is not None
    }
    batch = problem.batch_shape if bounds else ()
    for name, values in bounds.items():
        batch = problem.joint_batch(name, values.shape, batch, problem.sizes[:2])
    if len(bounds) == 2:
        require_floors_under_caps(*bounds.values())
    return bounds
