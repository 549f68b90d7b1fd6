"""Step 1: the arguments of `solve` and `rates` that need no knowledge of the method."""

import copy
import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, require_choice, require_count, require_positive
from deepfp_jax.inputs import masks
from deepfp_jax.inputs.arrays import is_traced
from deepfp_jax.problem import Problem, as_beamformers
from deepfp_jax.solution import Values


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; use Problem(channels, power, noise)"
        )


def precision(name: str | None) -> str | None:
    return None if name is None else require_choice("precision", name, ("single", "double"))


def key_data(key: int | jax.Array | None) -> Values:
    """Two words from a seed, or from a JAX key of any generator. They key our own threefry."""
    if key is None or isinstance(key, int | numbers.Integral):
        require_count("key", key or 0, least=0)
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise InputError("key is not a seed or one key; give an integer or jax.random.key(seed)")
    return key[-2:]


def tolerance(tol: float | jax.Array | None) -> "Values | None":
    if tol is None:
        return None
    if is_traced(tol):
        return jax.numpy.asarray(tol)
    require_positive("tol", tol)
    return np.array(tol, np.float32)


def as_sent(problem: Problem, beamformers: ArrayLike) -> tuple[Problem, Values]:
    """Checks both. The problem loses its budgets, since a zero one must not hide what is sent."""
    require_problem(problem)
    problem = copy.copy(problem)
    given, problem.is_flat = as_beamformers("beamformers", beamformers, problem)
    vars(problem).update(power=np.ones(problem.power.shape, np.float32), weights=np.ones(()))
    if problem.served_by is not None:  # Nor may the mask, or an antenna's limit.
        vars(problem).update(served_by=np.ones((), bool), antenna_power=None)
        problem.form = masks.Form(1, problem.stations)
    return problem, given
