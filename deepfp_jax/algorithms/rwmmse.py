"""Reduced WMMSE, for one cell: WMMSE-SC in the row space of the stacked channel H.

With V = H^H X and U the block-diagonal matrix of weighted combiners,

    X = U (eta I + U^H (H H^H) U)^-1 C^H.

H H^H is formed once, and no system grows with N_t. The iterates equal those of `wmmse-sc`.
Zhao, Lu, Shi and Luo, "Rethinking WMMSE", IEEE Trans. Signal Process., 2023.
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms import wmmse_sc
from deepfp_jax.algorithms.base import Method, one_cell_only
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import factorisations, matmul
from deepfp_jax.problem import amplitude


def _stacked(network: Network) -> Array:
    return network.channels.reshape(1, -1, network.channels.shape[-1])


def init(network: Network, point: Point) -> Array | None:
    """With many receive antennas, H H^H would cost more than it saves."""
    _, users, _, rx, tx = network.channels.shape
    is_large = rx > updates.FEW_ANTENNAS and users * rx > tx
    return None if is_large else linalg.row_gram(_stacked(network))


def step(network: Network, point: Point, channel_gram: Array | None) -> tuple[Beams, Array | None]:
    if channel_gram is None:
        return wmmse_sc.step(network, point, None)
    _, users, streams, _ = point.beams.shape
    blocks = jnp.diag(amplitude(network.weights[0], jnp))[:, None, :, None]
    combiners = (blocks * point.combiners[0, :, :, None]).reshape(1, users * streams, -1)
    inverse = factorisations.divide_by_shifted(
        jnp.eye(users * streams, dtype=combiners.dtype)[None],
        linalg.times_adjoint(matmul(combiners, channel_gram), combiners),
        inverses.closed_form_multiplier(network, point),
    )
    rows = matmul(matmul(inverse, combiners), _stacked(network)).reshape(point.beams.shape)
    return updates.fill_power(matmul(updates.weighted_root(network, point), rows)), channel_gram


METHOD = Method(step, init, single_max_gain=3e4, check=one_cell_only("rwmmse"), pads=True)
