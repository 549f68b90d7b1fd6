"""MMSE filters for a receiver with many antennas, at a cost that is linear in them.

The output of a user's MMSE filters loses nothing of its symbols. So in a basis of those filters the
user has one antenna for each stream, and `updates.receivers` goes on from there. An error in the
basis costs rate only to second order, and can never add any.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from deepfp_jax import linalg
from deepfp_jax.linalg import adjoint, matmul, times_adjoint


def mmse(
    signals: Complex[Array, "*batch rx heard"], wanted: Array
) -> Complex[Array, "*batch wanted rx"]:
    """The rows of X^H (I + X X^H)^-1 that `wanted` `[..., row, heard]` picks.

    With more antennas than streams, the push-through identity makes that (I + X^H X)^-1 X^H.
    """
    rows, (rx, heard) = adjoint(signals), signals.shape[-2:]
    whiten = linalg.root_of_identity_plus_gram(rows if rx > heard else signals).inverse

    def divided(x: Array) -> Array:
        return matmul(times_adjoint(x, whiten), whiten)

    # Each is refined once, or dependent signals would lose their nulls at high SNR.
    if rx <= heard:
        filters = divided(matmul(wanted, rows))
        return filters + divided(matmul(wanted - times_adjoint(filters, rows), rows) - filters)
    errors = divided(wanted)
    filters = matmul(errors, rows)
    return filters + matmul(divided(wanted - errors - times_adjoint(filters, rows)), rows)


def orthonormal(filters: Complex[Array, "*batch stream rx"]) -> Complex[Array, "*batch stream rx"]:
    """A basis of their span, by Gram and Schmidt. A row that adds nothing becomes zero."""
    basis = linalg.unit(filters[..., :1, :], -1)

    def across(row: Array) -> Array:
        return row - matmul(times_adjoint(row, basis), basis)

    for stream in range(1, filters.shape[-2]):
        row = across(linalg.unit(across(filters[..., stream, None, :]), -1))
        is_new = linalg.energy(row, -1, keepdims=True) > 0.5
        basis = jnp.concatenate([basis, jnp.where(is_new, linalg.unit(row, -1), 0)], -2)
    return basis
