"""`optimum`, which joins the envelope gradient to JAX's transformations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax.errors import InputError
from deepfp_jax.gradients import envelope
from deepfp_jax.inputs import bands
from deepfp_jax.inputs.arrays import is_traced
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values
from deepfp_jax.solving.api import prepare


@full_precision
def optimum(problem: Problem, **solve_options: Any) -> Values:
    """The objective's value at the solution, with a gradient that costs little more than a solve.

    The value is sum w R, sum w ln R, min R / w or the total power, by the objective, with R cut at
    its cap. Its gradient is that of the Lagrangian at the solution (the envelope theorem), so no
    iteration is unrolled. It reaches the channels, `power`, `noise`, `weights`, `csi_error`,
    `antenna_power`, `min_rate` and `max_rate`. It is as exact as the solution is converged.

    Args:
      problem: as in `solve`.
      **solve_options: those of `solve`, for an iterative method.

    Returns:
      One value for each problem, `[...]`.

    Raises:
      InputError: for a closed-form method, and for a second derivative.

    Warns:
      RuntimeWarning: if a problem's status is not OK, also under `jit`.

    Example:
      One user with a gain of 4 has R = log2(1 + 4 P), whose slope at P = 1 is 4 / (5 ln 2).

      >>> import jax, numpy as np, deepfp_jax as dfp
      >>> rate = lambda power: dfp.optimum(dfp.Problem(np.full([1] * 5, 2.0), power, noise=1.0))
      >>> round(float(jax.grad(rate)(1.0)), 3)
      1.154
    """
    call = prepare(problem, **solve_options)
    given = {name: getattr(call.problem, name) for name in envelope.CONTINUOUS}
    moving = {name: x for name, x in given.items() if is_traced(x)}
    held = jax.tree.map(_held, (call.shared, call.problem, call.given), is_leaf=_is_fixed)
    call = call._replace(shared=held[0], problem=held[1], given=held[2])
    value, slopes, solution = envelope.find(call, moving)
    if is_traced(solution.status):
        jax.debug.callback(
            functools.partial(envelope.warn_of_doubts, is_traced=True), solution.status
        )
    else:
        envelope.warn_of_doubts(np.asarray(solution.status))
    if not moving:
        return value
    return _with_slopes(call.problem.subband, value, slopes, moving)


def _is_fixed(tree: Any) -> bool:
    return not is_traced(tree)


def _held(values: Any) -> Any:
    """Outside `jit` and `vmap` the values are then known, and the host solves as it always does."""
    if _is_fixed(values) or is_traced(values := lax.stop_gradient(values)):
        return values
    return np.asarray(values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(subband: int | None, value: Array, slopes: dict, arrays: dict) -> Array:
    return value


@_with_slopes.defjvp
@full_precision
def _first_derivative(subband: int | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _without_derivative(*primals)
    return value, _along(subband, value, slopes, tangents[2])


@functools.partial(jax.jit, static_argnums=0)
def _along(subband: int | None, value: Array, slopes: dict, tangents: dict) -> Array:
    change = jnp.zeros_like(value)
    for name, tangent in tangents.items():
        if tangent.dtype == jax.dtypes.float0:
            continue
        terms = (slopes[name] * tangent).real
        if name == "channels" and subband:
            places, shares = bands.cut(terms.shape[-6], min(subband, terms.shape[-6]))
            terms = terms.sum(range(-5, 0))[..., places] * (shares > 0)
        change += terms.reshape(*value.shape, -1).sum(-1).astype(value.dtype)
    return change


@jax.custom_jvp
def _without_derivative(value: Array, slopes: dict, arrays: dict) -> tuple[Array, dict]:
    return value, slopes


@_without_derivative.defjvp
def _second_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "optimum has no second derivative, since that depends on how the beams move; "
        "differentiate solve itself"
    )
