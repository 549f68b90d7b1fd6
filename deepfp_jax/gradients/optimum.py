"""`optimum`, which joins the envelope gradient to JAX's transformations."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from deepfp_jax.errors import InputError
from deepfp_jax.gradients import envelope
from deepfp_jax.inputs import bands
from deepfp_jax.inputs.arrays import is_traced
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values
from deepfp_jax.solving.api import prepare_optimum
from deepfp_jax.solving.runtime.placing import aligned_empty


@full_precision
def optimum(problem: Problem, **solve_options: Any) -> Values:
    """The objective's value at the solution, with a gradient that costs little more than a solve.

    The value is sum w R, sum w ln R, min R / w or the total power, by the objective, with R cut at
    its cap. Its gradient is that of the Lagrangian at the solution (the envelope theorem), so no
    iteration is unrolled. It reaches the channels, `power`, `noise`, `weights`, `csi_error`,
    `antenna_power`, `min_rate` and `max_rate`. It is as exact as the solution is converged, so the
    default works longer here than in `solve`, also under `jit`.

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
    call = prepare_optimum(problem, **solve_options)
    given = {name: getattr(call.problem, name) for name in envelope.CONTINUOUS}
    moving = {name: x for name, x in given.items() if is_traced(x)}
    held = jax.tree.map(_held, (call.shared, call.problem, call.given), is_leaf=_is_fixed)
    call = call._replace(shared=held[0], problem=held[1], given=held[2])
    value, slopes, solution = envelope.find(call, moving)
    if is_traced(solution.status):
        warn = functools.partial(envelope.warn_of_doubts, is_traced=True)
        status = solution.status  # Calling the host takes as long as a small solve.
        lax.cond(status.any(), lambda: jax.debug.callback(warn, status), lambda: None)
    else:
        envelope.warn_of_doubts(np.asarray(solution.status))
    if not moving:
        return value
    return _with_slopes(call.problem.subband, value, slopes, moving)


def _is_fixed(tree: Any) -> bool:
    return not is_traced(tree)


def _held(values: Any) -> Any:
    """Outside `jit` and `vmap` the values are then known, and the host solves as it always does."""
    if _is_fixed(values):
        return values
    known = values.to_concrete_value()
    return lax.stop_gradient(values) if known is None else np.asarray(known)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(subband: int | None, value: Array, slopes: dict, arrays: dict) -> Array:
    return value


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
@full_precision
def _first_derivative(subband: int | None, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _without_derivative(*primals)
    changes = [
        _along_p.bind(
            slopes[name], x, like=jax.typeof(value), subband=subband if name == "channels" else None
        )
        for name, x in tangents[2].items()
        if not isinstance(x, SymbolicZero)
    ]
    return value, functools.reduce(operator.add, changes) if changes else jnp.zeros_like(value)


def _along(slopes: Array, tangent: Array, *, like: Any, subband: int | None) -> Array:
    """The change of each problem's value along one array's tangent."""
    terms = (slopes * tangent).real
    terms = terms.reshape(*terms.shape[: like.ndim], -1).sum(-1)
    if subband:
        places, shares = bands.cut(terms.shape[-1], min(subband, terms.shape[-1]))
        terms = (terms[..., places] * (shares > 0)).sum(-1)
    return terms.astype(like.dtype)


def _transposed(
    cotangent: Any, slopes: Any, tangent: Any, *, like: Any, subband: int | None
) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    shape, kind = tangent.aval.shape, tangent.aval.dtype
    if is_traced(cotangent, slopes):
        return [None, jnp.asarray(envelope.pulled_back(slopes, cotangent, shape, subband), kind)]
    found = aligned_empty(shape, kind)
    found[...] = envelope.pulled_back(np.asarray(slopes), np.asarray(cotangent), shape, subband)
    return [None, jax.device_put(found)]


def _batched(arrays: tuple, axes: tuple, **static: Any) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_along, **static), axes)(*arrays), 0


# Outside `jit`, JAX would take longer to transpose `_along` by itself than to solve.
_along_p = Primitive("deepfp_along")
_along_p.def_impl(_along)
_along_p.def_abstract_eval(lambda *_, like, subband: like)
mlir.register_lowering(_along_p, mlir.lower_fun(_along, multiple_results=False))
ad.primitive_transposes[_along_p] = full_precision(_transposed)
batching.primitive_batchers[_along_p] = _batched


@jax.custom_jvp
def _without_derivative(value: Array, slopes: dict, arrays: dict) -> tuple[Array, dict]:
    return value, slopes


@_without_derivative.defjvp
def _second_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "optimum has no second derivative, since that depends on how the beams move; "
        "differentiate solve itself"
    )
