"""The factorisations that call LAPACK, one matrix per cell."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from deepfp_jax.linalg.native import binding
from deepfp_jax.linalg.products import adjoint, inner, reciprocal, scaled
from deepfp_jax.linalg.settings import full_precision

_Result = TypeVar("_Result")


def _each(function: Callable[..., _Result], *stacks: Array) -> _Result:
    """`function` over the first axis; on CPUs strictly one matrix after another.

    A batched LAPACK call in jaxlib 0.10 blocks a thread of XLA's pool while it waits for others
    in the same pool, so two devices on two cores deadlock.
    """
    in_turn = jax.custom_batching.sequential_vmap(function)
    if jax.default_backend() == "cpu":
        return jax.vmap(in_turn)(*stacks)
    return jax.vmap(function)(*stacks)


def eigh(
    matrix: Inexact[Array, "cell n n"],
) -> tuple[Float[Array, "cell n"], Inexact[Array, "cell n n"]]:
    """The rising eigenvalues of Hermitian matrices, and their vectors, without a gradient."""
    return _each(lambda one: jnp.linalg.eigh(one, symmetrize_input=False), matrix)


def solve(matrix: Float[Array, "n n"], b: Float[Array, "n"]) -> Float[Array, "n"]:
    """matrix^-1 b, for any real matrix."""

    def eliminate(one: Array, rhs: Array) -> Array:
        """With b as a last column, LAPACK applies the pivots, for which XLA would run a loop."""
        upper = lax.linalg.lu(jnp.column_stack([one, rhs]))[0]
        return jax.scipy.linalg.solve_triangular(upper[:, :-1], upper[:, -1])

    def by_lu(transposed: bool, _: object, rhs: Array) -> Array:
        return lax.platform_dependent(
            lax.stop_gradient(matrix.T if transposed else matrix),
            rhs,
            cpu=lambda one, rhs: _each(eliminate, one[None], rhs[None])[0],
            default=_by_square_lu,
        )

    solves = (functools.partial(by_lu, transposed) for transposed in (False, True))
    return lax.custom_linear_solve(lambda x: matrix @ x, b, *solves)


def _by_square_lu(matrix: Array, b: Array) -> Array:
    """On a GPU, jaxlib factorises a batch at once only if its matrices are square."""
    factors, _, order = lax.linalg.lu(matrix)
    lower = jax.scipy.linalg.solve_triangular(factors, b[order], lower=True, unit_diagonal=True)
    return jax.scipy.linalg.solve_triangular(factors, lower)


def least_shift(matrix: Complex[Array, "cell n n"]) -> Float[Array, "cell"]:
    """The least s for which matrix + s I surely has a Cholesky factor: 2.5 eps tr(matrix)."""
    size = matrix.shape[-1]  # A strided slice needs no array of indices.
    trace = lax.slice_in_dim(matrix.reshape(len(matrix), -1), 0, None, size + 1, 1).real.sum(-1)
    return 2.5 * jnp.finfo(trace.dtype).eps * trace


def divide_by_shifted(
    b: Complex[Array, "cell m n"],
    matrix: Complex[Array, "cell n n"],
    shift: Float[Array, "cell *n"],
) -> Complex[Array, "cell m n"]:
    """b (matrix + diag(shift))^-1 for a positive semidefinite matrix, by one Cholesky solve."""
    shift = jnp.maximum(shift.reshape(len(matrix), -1), least_shift(matrix)[:, None])
    return divide_by_powers(b, matrix, shift, 1)[:, 0]


def divide_by_powers(
    b: Complex[Array, "cell m n"],
    matrix: Complex[Array, "cell n n"],
    shift: Float[Array, "cell #n"],
    powers: int,
) -> Complex[Array, "cell powers m n"]:
    """b (matrix + diag(shift))^-p for p = 1 to `powers`. `shift` must be at least `least_shift`."""
    shift = jnp.where(shift > jnp.finfo(shift.dtype).tiny, shift, 1)
    kind = jnp.result_type(b, matrix, shift)
    shift = jnp.broadcast_to(shift, matrix.shape[:-1]).astype(jnp.finfo(kind).dtype)
    return _divide(b.astype(kind), matrix.astype(kind), shift, powers=powers)[0]


def _divide_fallback(b: Array, matrix: Array, shift: Array, powers: int) -> list[Array]:
    size = matrix.shape[-1]
    shifted = (matrix + shift[..., None] * jnp.eye(size, dtype=shift.dtype)).reshape(-1, size, size)
    lower = _each(
        lambda one: lax.linalg.cholesky(one, symmetrize_input=False), lax.stop_gradient(shifted)
    )

    def solve(_: object, rhs: Array) -> Array:
        return _each(lambda r, one: jax.scipy.linalg.cho_solve((r, True), one), lower, rhs)

    # The implicit gradient costs one more solve; differentiating Cholesky costs several.
    divide = functools.partial(
        lax.custom_linear_solve,
        lambda x: shifted @ x,
        solve=solve,
        transpose_solve=lambda _, rhs: jnp.conj(solve(_, jnp.conj(rhs))),
    )
    columns = [adjoint(b.reshape(-1, *b.shape[-2:]))]
    for _ in range(powers):
        columns.append(divide(columns[-1]))
    return [jnp.stack([adjoint(x).reshape(b.shape) for x in columns[1:]], -3)]


_divide = binding.kernel(
    "divide",
    _divide_fallback,
    lambda b, *_, powers: [((*b.shape[:-2], powers, *b.shape[-2:]), b.dtype)],
)


@jax.custom_jvp
def largest_eigenvalue(matrix: Array) -> Array:
    """The largest eigenvalue of positive semidefinite matrices."""
    trace = jnp.trace(matrix.real, axis1=-2, axis2=-1)
    if matrix.shape[-1] == 1:
        return trace
    normalised = scaled(matrix, reciprocal(trace)[:, None, None])
    return trace * lax.platform_dependent(normalised, cpu=_top_by_bisection, default=_top_of_all)


def _top_by_bisection(matrix: Array) -> Array:
    """It takes half as long as `eigh`."""
    last = matrix.shape[-1] - 1

    def top(diagonal: Array, off_diagonal: Array) -> Array:
        value = jax.scipy.linalg.eigh_tridiagonal(
            diagonal, off_diagonal, eigvals_only=True, select="i", select_range=(last, last)
        )
        return jnp.asarray(value)

    return jax.vmap(top)(*_each(lambda m: lax.linalg.tridiagonal(m)[1:3], matrix))[:, 0]


def _top_of_all(matrix: Array) -> Array:
    """On a GPU, jaxlib has a batched `eigh`, and would run `tridiagonal` matrix by matrix."""
    return jnp.linalg.eigh(matrix, symmetrize_input=False)[0][:, -1]


@largest_eigenvalue.defjvp
@full_precision
def _largest_eigenvalue_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, vectors = eigh(primals[0])
    top = vectors[..., -1:]
    return values[:, -1], inner(top, tangents[0] @ top, (-2, -1))
