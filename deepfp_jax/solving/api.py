"""`solve` and `rates`: the user's units, batches and precision around the driver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepfp_jax import updates
from deepfp_jax.algorithms.registry import DEFAULT_METHOD
from deepfp_jax.errors import InputError, require_choice
from deepfp_jax.problem import Problem, as_beamformers, is_traced
from deepfp_jax.solution import Solution
from deepfp_jax.solving import planning, running
from deepfp_jax.solving.driver import Instance, Shared
from deepfp_jax.solving.scaling import Batch


def solve(
    problem: Problem,
    method: str = DEFAULT_METHOD,
    streams: int | None = None,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    init: Any = None,
    key: Any = None,
    model: Any = None,
    precision: str | None = None,
    trace: bool = False,
    bound: str | None = None,
) -> Solution:
    """Finds beamformers that maximise the weighted sum rate of every problem in the batch.

    Args:
      problem: channels, power, noise and weights.
      method: one of `methods()`.
      streams: per user; min(2, N_r, N_t) by default.
      iterations: 100 by default, a learned method's layers, or up to 1000 with `tol`.
        Closed-form methods ignore it, and `init` too.
      tol: stop once an iteration changes the weighted sum rate by at most this share.
      init: "matched", "random", or beamformers, which are scaled down to the budget if above it.
        By default "matched", or the start that a learned method was trained with.
      key: a seed or JAX key for the random start; 0 by default.
      model: a path or a loaded model, in place of the shipped one.
      precision: "single" or "double". By default single, and double for the problems that need
        it. Under `jit`, `vmap` and `grad` the default is the precision of the channels.
      trace: keep the weighted sum rate of every iteration.
      bound: for `fastfp`, "eigenvalue" (the default) or "frobenius".

    With the default method and none of `iterations`, `tol`, `init` and `model`, a small, crowded
    network at high SNR also gets 30 WMMSE iterations, whose answer is taken if clearly better.
    JAX transformations skip that check.

    Returns:
      A `Solution` of NumPy arrays, or of JAX arrays under a JAX transformation.

    Raises:
      InputError: for arguments that cannot be served, with the cause and the cure.
    """
    _require_problem(problem)
    if precision is not None:
        require_choice("precision", precision, ("single", "double"))
    plan, params, given = planning.make_plan(
        problem,
        method,
        streams=streams,
        iterations=iterations,
        has_tol=tol is not None,
        init=init,
        model=model,
        bound=bound,
    )
    shared = Shared(params, planning.key_data(key), planning.tolerance(tol))
    if _under_transformation(problem, given, shared):
        batch = Batch(problem, given, jnp)
        double = _traced_double(precision, batch.arrays.channels)
        flat = batch.to_user_units(batch.map_traced(plan, shared, double), batch.everything)
    else:
        batch = Batch(problem, given, np)
        plain = method == DEFAULT_METHOD and all(x is None for x in (iterations, tol, init, model))
        flat = running.solve_batch(problem, batch, plan, shared, precision, second_opinion=plain)
    return jax.tree.map(batch.unflatten, flat if trace else flat._replace(trace=None))


def rates(problem: Problem, beamformers: Any) -> Any:
    """Rates `[..., cell, user]` in bit/s/Hz of beamformers `[..., cell, user, tx, stream]`.

    They are scored as given, within the power budget or not, and outside JAX transformations in
    double precision.
    """
    _require_problem(problem)
    given = as_beamformers("beamformers", beamformers, problem)
    # The budget plays no part in a rate, and a zero one must not hide what is sent.
    unit_power = np.ones(np.shape(problem.power), np.float32)
    problem = Problem.tree_unflatten(None, (problem.channels, unit_power, problem.noise, 1.0))
    if _under_transformation(problem, given):
        batch = Batch(problem, given, jnp)
        double = _traced_double(None, batch.arrays.channels)
        return batch.unflatten(batch.map_traced(_score, Shared(), double))
    batch = Batch(problem, given, np)
    scores = np.empty((batch.count, *problem.sizes[:2]))
    batch.map_on_host(_score, Shared(), batch.everything, True, scores.__setitem__)
    return batch.unflatten(scores)


def _score(_: Shared, instance: Instance) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        network = updates.make_network(instance.channels, instance.weights)
        return updates.rates(updates.receive(network, instance.start))


def _under_transformation(*values: Any) -> bool:
    # Inside `jit`, even an operation on constants gives a tracer.
    return is_traced(values) or is_traced(jnp.negative(np.float32(0)))


def _traced_double(precision: str | None, channels: Any) -> bool:
    if precision == "double" and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "double precision under jit, vmap or grad needs JAX's 64-bit mode; make the call "
            "inside `with jax.enable_x64():`"
        )
    return precision == "double" if precision else channels.dtype in (np.float64, np.complex128)


def _require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}; use Problem(channels, power, noise)"
        )
