"""Imperfect channels: the true channel is the estimate plus an independent error.

The error from station b reaches a user as noise of power e_b P_b, where P_b is what the station
sends. Rates with that noise are a lower bound of the mean rate over the error.
`error` is `[cell, receiver, link]`, the variance e of each entry.
"""

from jax import Array

from deepfp_jax.conditions import links as linking
from deepfp_jax.conditions.clusters import Clusters, total
from deepfp_jax.linalg import energy


def noise(
    error: Array, beams: Array, clusters: Clusters | None = None, links: Array | None = None
) -> Array:
    """The noise power that the errors add at each receiver, `[cell, receiver]`: sum_b e_b P_b."""
    if clusters is None:
        powers = energy(beams, (-3, -2, -1))
    else:
        powers = total(clusters, energy(beams, (1, 2)), 1)[:, 0]
    return (error * linking.of_stations(links, powers, error.shape[1])).sum(-1)


def load(
    error: Array | None, weights: Array, combiners: Array, links: Array | None = None
) -> Array | None:
    """The diagonal loading that the errors add to each station's L, `[bs]`.

    L = B^H B + c I, where c is the sum over all receivers of w e_b tr(Y (I + Gamma) Y^H).
    """
    if error is None:
        return None
    return linking.total(links, weights * energy(combiners, (-2, -1)), error)
