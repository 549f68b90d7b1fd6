"""`deepfp-plus` as models of format version 1 need it. They serve no condition.

It starts from the matched beams, and iterations past its last layer are WMMSE steps.
"""

from jax import Array

from deepfp_jax import conditions
from deepfp_jax.algorithms import wmmse
from deepfp_jax.algorithms.base import Architecture, History, Learned, Method, Params, deferred
from deepfp_jax.core.updates import Network

_EARLY_LAYER_WEIGHT = 0.03


def loss(architecture: Architecture, params: Params, network: Network, history: History) -> Array:
    """The last layer's rate, and a little of the others' so that stopping early works."""
    return -(history.wsr[-1] + _EARLY_LAYER_WEIGHT * history.wsr[1:-1].sum())


METHOD = Method(
    wmmse.step,
    wmmse.init,
    keeps_best=True,
    pads=True,
    serves=(conditions.LINKS,),
    learned=Learned(
        deferred("deepfp_plus.v1_layer", "Layer"),
        memory=deferred("deepfp_plus.v1_layer", "memory"),
        shipped=lambda cells: "deepfp-plus",
        layers=8,
        hidden=32,
        steps=14000,
        learning_rate=0.003,
        scenario="mixed",
        loss=loss,
    ),
)
