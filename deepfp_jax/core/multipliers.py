"""Finds WMMSE's Lagrange multiplier: the smallest eta >= 0 at which the beams meet the budget.

Newton's method on Cholesky factors finds it. It starts from the last step's eta, and mostly needs
one factor. Where the matrix is too near singular for that, an eigendecomposition is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.linalg import adjoint, energy, factorisations, inner, reciprocal, scaled
from deepfp_jax.linalg.vmap_cond import anywhere

_MOST_FACTORS = 12
_NEWTON_STEPS = 16  # on the eigenvalues
_MATRIX = (-2, -1)


class _Trial(NamedTuple):
    rows: Array
    shift: Array  # load + eta, after Newton's step
    found: Array
    hopeless: Array
    factors: Array


@jax.custom_jvp
def within_budget(
    matrix: Array, rhs: Array, lift: Array | None, load: Array | None, guess: Array
) -> tuple[Array, Array]:
    """Returns X = rhs (matrix + (load + eta) I)^-1 lift and the least eta >= 0 with |X|^2 <= 1.

    X is `[cell, row, n]`, and eta is `[cell]`. eta has no gradient, and serves as the next `guess`.
    `lift` and `load` may be None.
    """
    base = jnp.zeros_like(guess) if load is None else load
    trial = _search(matrix, rhs, lift, base, guess)

    def mended() -> tuple[Array, Array]:
        divide, eta = _budgeted_inverse(matrix, rhs, lift, load)
        rows = jnp.where(trial.found[:, None, None], trial.rows, lifted(divide(rhs), lift))
        return rows, jnp.where(trial.found, trial.shift - base, eta)

    return lax.cond(anywhere(~trial.found.all()), mended, lambda: (trial.rows, trial.shift - base))


def lifted(rows: Array, lift: Array | None) -> Array:
    """The product rows @ lift, which takes a solution among streams to the antennas."""
    return rows if lift is None else linalg.matmul(rows, lift)


def _newton_step(power: Array, slope: Array) -> Array:
    """power^(-1/2) is concave in eta, so after the first step they rise to its root from below."""
    return power * (jnp.sqrt(power) - 1) * reciprocal(slope)


def _search(matrix: Array, rhs: Array, lift: Array | None, load: Array, guess: Array) -> _Trial:
    """Each trial moves its solution along the tangent, so a short last step needs no new factor."""
    floor = factorisations.least_shift(matrix)
    short = jnp.finfo(guess.dtype).eps ** (1 / 3)  # The tangent's error is the square of this.

    def attempt(last: _Trial) -> _Trial:
        shift = jnp.maximum(last.shift, floor)
        both = factorisations.divide_by_powers(rhs, matrix, shift[:, None], 2)
        rows, per_eta = jnp.split(lifted(both.reshape(len(rhs), -1, rhs.shape[-1]), lift), 2, 1)
        power = energy(rows, _MATRIX)
        wanted = jnp.maximum(shift + _newton_step(power, inner(rows, per_eta, _MATRIX)), load)
        move = scaled(per_eta, (wanted - shift)[:, None, None])
        found = (energy(move, _MATRIX) <= short**2 * power) & jnp.isfinite(power)
        hopeless = ~found & ~((wanted > floor) | (shift > floor))
        return _Trial(rows - move, wanted, found, hopeless, last.factors + 1)

    def goes_on(trial: _Trial) -> Array:
        return ~trial.found.all() & ~trial.hopeless.any() & (trial.factors < _MOST_FACTORS)

    no = jnp.zeros_like(guess, bool)
    rows = jnp.zeros_like(rhs, shape=(*rhs.shape[:2], (rhs if lift is None else lift).shape[-1]))
    return lax.while_loop(goes_on, attempt, _Trial(rows, load + guess, no, no, jnp.int32(0)))


def _budgeted_inverse(
    matrix: Array, rhs: Array, lift: Array | None, load: Array | None
) -> tuple[Callable[[Array], Array], Array]:
    """The map x -> x (matrix + (load + eta) I)^+ and its eta, from one eigendecomposition."""
    values, vectors = factorisations.eigh(matrix)
    values = jnp.maximum(values, 0)
    mode_energy = energy(rhs @ vectors, -2)
    if lift is not None:
        mode_energy *= energy(lifted(adjoint(vectors), lift), -1)
    size = jnp.sqrt(mode_energy)
    rounding = 8 * jnp.finfo(values.dtype).eps * values[:, -1:]
    size = jnp.where((values <= rounding) & (size <= rounding), 0, size)
    if load is not None:
        values += load[:, None]

    def newton(_: int, eta: Array) -> Array:
        inverse = reciprocal(values + eta)
        shares = (size * inverse) ** 2
        power = shares.sum(-1, keepdims=True)
        slope = (shares * inverse).sum(-1, keepdims=True)
        return jnp.maximum(eta + _newton_step(power, slope), 0)

    lower_bound = jnp.maximum((size - values).max(-1, keepdims=True), 0)
    eta = lax.fori_loop(0, _NEWTON_STEPS, newton, lower_bound)
    inverse = jnp.where(values + eta > rounding, reciprocal(values + eta), 0)[:, None]
    return (lambda x: scaled(x @ vectors, inverse) @ adjoint(vectors)), eta[:, 0]


@within_budget.defjvp
@linalg.full_precision
def _within_budget_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiates the linear system and the budget: `eigh` has no gradient at repeated zeros."""
    (matrix, rhs, lift, load, _), (d_matrix, d_rhs, d_lift, d_load, _) = primals, tangents
    divide, eta = _budgeted_inverse(matrix, rhs, lift, load)
    solution = divide(rhs)
    if load is not None:
        d_rhs -= scaled(solution, d_load[:, None, None])
    rows = lifted(solution, lift)
    d_rows = lifted(divide(d_rhs - solution @ d_matrix), lift)
    if lift is not None:
        d_rows += lifted(solution, d_lift)
    per_eta = lifted(divide(solution), lift)
    sensitivity = jnp.where(eta > 0, reciprocal(inner(rows, per_eta, (-2, -1))), 0)
    d_eta = inner(rows, d_rows, (-2, -1)) * sensitivity
    return (rows, eta), (d_rows - scaled(per_eta, d_eta[:, None, None]), jnp.zeros_like(eta))
