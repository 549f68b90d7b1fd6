"""WMMSE's beamformer update (11), V = (eta I + L)^-1 Lambda, for a given eta and the exact one.

With L = B^H B, the system is solved among antennas or, by Woodbury's identity, among streams,
whichever are fewer. So the cost is linear in N_t once N_t exceeds the number of streams.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.core import multipliers, updates
from deepfp_jax.core.updates import Beams, Factor, Gram, Network, PerCell, Point
from deepfp_jax.linalg import energy, factorisations
from deepfp_jax.solution import Values


def smaller_gram(factor: Factor | Gram) -> Array:
    """B^H B or B B^H, whichever is smaller. Both have L's non-zero eigenvalues."""
    if isinstance(factor, Gram):
        return factor.matrix
    return linalg.row_gram(factor) if among_streams(factor) else linalg.gram(factor)


def regularised_rows(factor: Factor | Gram, own: Values, eta: PerCell) -> Array:
    """The rows `own` `[cell, rows]` of B (eta I + B^H B)^-1."""
    rhs, lift = _system(factor, own)
    return multipliers.lifted(
        factorisations.divide_by_shifted(rhs, smaller_gram(factor), eta), lift
    )


def own_indices(factor: Factor | Gram) -> np.ndarray:
    """`[cell, rows]`: the rows of B that belong to each station's own streams."""
    if isinstance(factor, Gram):  # It holds no others.
        return np.indices(factor.own.shape[:2])[1]
    return np.arange(factor.shape[1]).reshape(factor.shape[0], -1)


def closed_form_multiplier(network: Network, point: Point) -> PerCell:
    """The multiplier eta = sum w tr(Y (I + Gamma) Y^H), summed over the cell's own users.

    In one cell it is exact up to a scaling of the beams (Zhao, Lu, Shi and Luo, "Rethinking WMMSE",
    IEEE Trans. Signal Process., 2023).
    """
    return (network.weights * energy(point.combiners, updates.PER_USER)).sum(-1)


def exact_update(network: Network, point: Point) -> Beams:
    """The beams of (11), with the smallest eta >= 0 that meets the budget, (13).

    Where L is singular and the budget slack, this is the solution of least power.
    """
    return searched_update(network, point, closed_form_multiplier(network, point))[0]


def searched_update(network: Network, point: Point, guess: PerCell) -> tuple[Beams, PerCell]:
    """The beams of `exact_update`, and their eta. The search for eta starts at `guess`."""
    factor = updates.compact_l_factor(network, point)
    rhs, lift = _system(factor, own_indices(factor))
    rhs = updates.rows_to_lambda(network, point, rhs).reshape(len(rhs), -1, rhs.shape[-1])
    load = updates.l_load(network, point)
    rows, eta = multipliers.within_budget(smaller_gram(factor), rhs, lift, load, guess)
    return updates.scale_power(rows.reshape(point.beams.shape)), eta


def among_streams(factor: Factor | Gram) -> bool:
    """Whether there are no more streams than antennas, so that B B^H is the smaller matrix."""
    return not isinstance(factor, Gram) and factor.shape[-2] <= factor.shape[-1]


def _system(factor: Factor | Gram, own: Values) -> tuple[Array, Array | None]:
    """The right-hand side, and the matrix (if any) that takes the solution to the antennas."""
    if isinstance(factor, Gram):
        return factor.own, None
    if among_streams(factor):
        return jnp.asarray(own[..., None] == np.arange(factor.shape[-2]), factor.dtype), factor
    return factor[jnp.arange(factor.shape[0])[:, None], own], None
