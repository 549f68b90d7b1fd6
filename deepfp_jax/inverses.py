"""FP's update (11), V = (eta I + L)^-1 Lambda, for a given eta and for the exact one.

With L = B^H B, the system is solved among antennas or, by Woodbury's identity, among streams,
whichever are fewer. So the cost is linear in N_t once N_t exceeds the number of streams.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg, updates
from deepfp_jax.conditions import estimates
from deepfp_jax.linalg import adjoint, energy, factorisations, inner, reciprocal, scaled
from deepfp_jax.updates import Beams, Factor, Network, PerCell, Point

_NEWTON_STEPS = 16


def smaller_gram(factor: Factor) -> Array:
    """B^H B or B B^H, whichever is smaller. Both have L's non-zero eigenvalues."""
    return linalg.gram(adjoint(factor) if among_streams(factor) else factor)


def regularised_rows(factor: Factor, own: Array, eta: PerCell) -> Array:
    """own B (eta I + B^H B)^-1, where `own` `[cell, rows]` indexes rows of B."""
    rhs, lift = _system(factor, own)
    return _lifted(factorisations.divide_by_shifted(rhs, smaller_gram(factor), eta), lift)


def own_indices(factor: Factor) -> Array:
    return jnp.arange(factor.shape[1]).reshape(factor.shape[0], -1)


def closed_form_multiplier(network: Network, point: Point) -> PerCell:
    """eta = sum over the cell's own users of w tr(Y (I + Gamma) Y^H)."""
    return (network.weights * energy(point.combiners, updates.PER_USER)).sum(-1)


def exact_update(network: Network, point: Point) -> Beams:
    """(11) with the smallest eta >= 0 that meets the budget, (13).

    Where L is singular and the budget slack, this is the solution of least power.
    """
    factor = updates.l_factor(network, point)
    rhs, lift = _system(factor, own_indices(factor))
    rhs = updates.rows_to_lambda(network, point, rhs).reshape(len(rhs), -1, rhs.shape[-1])
    load = estimates.load(network.error, network.weights, point.combiners)
    rows = _within_budget(smaller_gram(factor), rhs, lift, load)
    return updates.scale_power(rows.reshape(point.beams.shape))


def among_streams(factor: Factor) -> bool:
    return factor.shape[-2] <= factor.shape[-1]


def _system(factor: Factor, own: Array) -> tuple[Array, Array | None]:
    """The right-hand side, and the matrix (if any) that takes the solution to the antennas."""
    if among_streams(factor):
        return jax.nn.one_hot(own, factor.shape[-2], dtype=factor.dtype), factor
    return factor[jnp.arange(factor.shape[0])[:, None], own], None


def _lifted(rows: Array, lift: Array | None) -> Array:
    return rows if lift is None else linalg.times_split(rows, linalg.split(lift))


def _budgeted_inverse(
    matrix: Array, rhs: Array, lift: Array | None, load: PerCell | None
) -> tuple[Callable[[Array], Array], PerCell]:
    """The map x -> x (matrix + (load + eta) I)^+ and its eta, from one eigendecomposition."""
    values, vectors = factorisations.eigh(matrix)
    values = jnp.maximum(values, 0)
    mode_energy = energy(rhs @ vectors, -2)
    if lift is not None:
        mode_energy *= energy(_lifted(adjoint(vectors), lift), -1)
    size = jnp.sqrt(mode_energy)
    rounding = 8 * jnp.finfo(values.dtype).eps * values[:, -1:]
    size = jnp.where((values <= rounding) & (size <= rounding), 0, size)
    if load is not None:
        values += load[:, None]

    def newton(_: int, eta: Array) -> Array:
        # power^(-1/2) is concave in eta, so Newton's steps rise to its root from below.
        inverse = reciprocal(values + eta)
        shares = (size * inverse) ** 2
        power = shares.sum(-1, keepdims=True)
        slope = (shares * inverse).sum(-1, keepdims=True)
        return jnp.maximum(eta + power * (jnp.sqrt(power) - 1) * reciprocal(slope), 0)

    lower_bound = jnp.maximum((size - values).max(-1, keepdims=True), 0)
    eta = lax.fori_loop(0, _NEWTON_STEPS, newton, lower_bound)
    inverse = jnp.where(values + eta > rounding, reciprocal(values + eta), 0)[:, None]
    return (lambda x: scaled(x @ vectors, inverse) @ adjoint(vectors)), eta[:, 0]


@jax.custom_jvp
def _within_budget(matrix: Array, rhs: Array, lift: Array | None, load: PerCell | None) -> Array:
    divide, _ = _budgeted_inverse(matrix, rhs, lift, load)
    return _lifted(divide(rhs), lift)


@_within_budget.defjvp
@linalg.full_precision
def _within_budget_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiates the linear system and the budget: `eigh` has no gradient at repeated zeros."""
    (matrix, rhs, lift, load), (d_matrix, d_rhs, d_lift, d_load) = primals, tangents
    divide, eta = _budgeted_inverse(matrix, rhs, lift, load)
    solution = divide(rhs)
    if load is not None:
        d_rhs -= scaled(solution, d_load[:, None, None])
    rows = _lifted(solution, lift)
    d_rows = _lifted(divide(d_rhs - solution @ d_matrix), lift)
    if lift is not None:
        d_rows += _lifted(solution, d_lift)
    per_eta = _lifted(divide(solution), lift)
    sensitivity = jnp.where(eta > 0, reciprocal(inner(rows, per_eta, (-2, -1))), 0)
    d_eta = inner(rows, d_rows, (-2, -1)) * sensitivity
    return rows, d_rows - scaled(per_eta, d_eta[:, None, None])
