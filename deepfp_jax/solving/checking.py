"""Step 1: the arguments of `solve` and `rates` that need no knowledge of the method."""

import copy
import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.algorithms.base import Method
from deepfp_jax.errors import InputError, require_choice, require_count, require_positive, warn
from deepfp_jax.inputs import masks
from deepfp_jax.inputs.arrays import is_traced
from deepfp_jax.problem import Problem, served
from deepfp_jax.problem.beamformers import as_beamformers
from deepfp_jax.solution import Values


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; use Problem(channels, power, "
            "noise), or precode(H, power, noise) for one cell's matrix"
        )


def precision(name: str | None) -> str | None:
    return None if name is None else require_choice("precision", name, ("single", "double"))


def key_data(key: int | jax.Array | None) -> Values:
    """Two words from a seed, or from a JAX key of any generator. They key our own threefry."""
    if key is None:
        return np.zeros(2, np.uint32)
    if isinstance(key, int | numbers.Integral):
        require_count("key", key or 0, least=0)
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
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


def require_floors(problem: Problem, objective: str) -> None:
    floors = problem.min_rate
    if floors is None or not (is_traced(floors) or np.any(floors)):
        raise InputError(
            f"{objective} needs rate targets, or the least power is none; give min_rate in "
            "bit/s/Hz (on the command line, --min-rate or --min-sinr-db)"
        )


def require_budgets(problem: Problem, objective: str) -> None:
    if not is_traced(problem.power) and np.count_nonzero(problem.power == np.inf):
        raise InputError(
            f"power holds inf, and {objective} would spend it all; give finite values, or ask for "
            "objective='min-power'"
        )


def require_a_stream_for_all(problem: Problem, objective: str) -> None:
    """A fair objective is zero, or minus infinity, if `max_streams` leaves any user out."""
    if problem.max_streams is None or is_traced(problem):
        return
    needed = served.users_per_station(problem)
    needed, caps = np.broadcast_arrays(needed, problem.max_streams)
    if (short := needed > caps).any():
        raise InputError(
            f"{objective} serves every user, but a station with {needed[short][0]} users has "
            f"max_streams {caps[short][0]:g}; raise it, or give some users a weight of zero"
        )


def warn_of_unused_streams(problem: Problem, streams: int, method: Method) -> None:
    """For the default count. Beside other users, more streams each would often gain nothing."""
    cells, users, rx, tx = problem.solved_sizes
    is_bound = method.learned and "streams" in method.learned.bound_to
    if cells * users == 1 and streams < min(rx, tx) and not is_bound:
        warn(
            f"the only user gets the default of {streams} streams, and its {tx} x {rx} link can "
            f"carry {min(rx, tx)}; pass streams={min(rx, tx)} to reach its capacity, or "
            f"streams={streams} to silence this"
        )


def warn_of_users_without_a_beam(problem: Problem, init: Values, method: str) -> None:
    """The updates multiply a user's beam, so a zero one stays zero."""
    if problem.max_streams is not None or is_traced(problem, init):
        return
    has_beam = np.any(init, tuple(range(-2 - (problem.served_by is not None), 0)))
    if not has_beam.all() and (lost := served.users(problem) & ~has_beam).any():
        warn(
            f"init has a zero beam for {lost.sum()} of the users with a weight, and {method} never "
            "serves those; give each a weak beam, or use deepfp-plus"
        )
