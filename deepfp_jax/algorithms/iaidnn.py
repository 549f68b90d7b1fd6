"""IAIDNN, for one cell: WMMSE-SC with its large inverse replaced by trained matrices.

    V_k = (D(B) X_k + Z_k) Lambda_k + O_k,   B = eta I + L,   D(B) = diag(1 / B_11, ..., 1 / B_nn).

X, Z and O are complex, separate per layer and user. Six such layers and one exact WMMSE-SC step
make the seven of the DeepFP paper, which also keeps the small inverses exact.
Hu et al., IEEE Trans. Wireless Commun., 2021.

Deviations, so that it works under path loss: the start is RZF in place of ZF; X starts at I and
Z at zero; Z is in units of 1 / mean(diag B); every layer is scaled to the budget; and Adam
trains it.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms import wmmse_sc
from deepfp_jax.algorithms.base import Architecture, Learned, Method, one_cell_only
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point

# Without offsets from the start, the diagonal step hands all power to the strongest user.
_OFFSET_SPREAD = 0.08


class Layer(nn.Module):
    architecture: Architecture

    @nn.compact
    def __call__(self, network: Network, point: Point, memory: None) -> tuple[Beams, None]:
        _, users, streams, tx = point.beams.shape
        full = self.architecture

        def trained(name: str, rows: int, used: int, spread: float) -> Array:
            shape = (full.users, rows, full.tx)
            values = self.param(name, nn.initializers.normal(spread), shape, jnp.complex64)
            return values[:users, :used, :tx]

        x, z = (trained(name, full.tx, tx, 0.0) / full.tx**0.5 for name in "xz")
        eta = inverses.closed_form_multiplier(network, point)
        diagonal = eta + linalg.energy(updates.l_factor(network, point), -2)[0]
        target = updates.update_lambda(network, point)
        beams = (
            (target + target @ x) * linalg.reciprocal(diagonal)
            + target @ z * linalg.reciprocal(diagonal.mean())
            + trained("o", full.streams, streams, _OFFSET_SPREAD)
        )
        return updates.fill_power(beams), None


METHOD = Method(
    wmmse_sc.step,
    start="rzf",
    single_max_gain=3e4,
    check=one_cell_only("iaidnn"),
    learned=Learned(
        Layer,
        shipped=lambda cells: "iaidnn",
        layers=6,
        final_steps=1,
        hidden=1,
        steps=1000,
        learning_rate=0.01,
        bound_to=("users", "tx", "streams"),
        cells=1,
    ),
)
