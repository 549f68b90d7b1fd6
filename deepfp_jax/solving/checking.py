"""Step 1: the arguments of `solve` and `rates` that need no knowledge of the method."""

import numbers

import jax
import numpy as np

from deepfp_jax.errors import InputError, require_choice, require_count, require_positive
from deepfp_jax.problem import Problem, is_traced
from deepfp_jax.solution import Values


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; use Problem(channels, power, noise)"
        )


def require_precision(precision: str | None) -> None:
    if precision is not None:
        require_choice("precision", precision, ("single", "double"))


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
