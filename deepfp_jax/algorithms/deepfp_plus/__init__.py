"""`deepfp-plus`: the closed-form step of `wmmse-sc`, with learned corrections.

A small real network keeps a state per stream, and exchanges it within the user, within the cell,
and between streams in proportion to their interference and overlap. In each layer it sets

    before the solve: each stream's weight as a victim of its own and of other cells, and eta;
    after the solve:  each stream's gain, over-relaxation and momentum, and each cell's power;
    under a goal:     a further gain towards each user's target, and its weight in later layers;
    under limits:     the length of one step on the Lagrange multipliers of the antenna limits.

All are zero at initialisation, where a layer is `wmmse-sc`, except that each cell switches off one
stream if its nulls cost more than it earns. A layer has one Cholesky solve per cell, no
eigendecomposition and no search.

The method starts from RZF on each user's strongest modes. It returns its best layer, or `rzf`'s
answer if that is better. Further iterations apply the later half of the layers again, and past
eight times the layers they are WMMSE steps. Under joint transmission it runs twice the layers by
default, as `joint.py` describes.

With fewer than two antennas per stream, the layers also run from the streams that `core.selection`
and greedy zero forcing choose, and the best run counts. A stream that is not served is zero.

`default/strategy.py` decides how many layers a problem gets. `duality` solves the convex problems
by itself, and goes on from the layers' answer where floors are missed or much gain remains. In a
network too large for that, WMMSE steps do.

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem).wsr), 2)  # water-filling
2.34
"""

from typing import cast

from jax import Array

from deepfp_jax import conditions
from deepfp_jax.algorithms import wmmse
from deepfp_jax.algorithms.base import Architecture, History, Learned, Method, Params, deferred
from deepfp_jax.algorithms.deepfp_plus import v1
from deepfp_jax.core import starts
from deepfp_jax.core.updates import Network

_EARLY_LAYER_WEIGHT = 0.02


def loss(architecture: Architecture, params: Params, network: Network, history: History) -> Array:
    """The merit at the default depth and at the end, and a little of it in every layer."""
    merit = cast(Array, history.merit)
    return -((merit[architecture.layers] + merit[-1]) / 2 + _EARLY_LAYER_WEIGHT * merit[1:-1].sum())


METHOD = Method(
    wmmse.step,
    wmmse.init,
    start="rzf-modes",
    fallback=starts.rzf_if_different,
    keeps_best=True,
    pads=True,
    serves=(
        *conditions.ALL,
        conditions.JOINT,
        conditions.MAX_STREAMS,
        conditions.POWER,
        conditions.LINKS,
        conditions.UPLINK,
        "ranks",
    ),
    for_targets="duality",
    selects=True,
    earlier=(("scaled", v1.METHOD),),
    learned=Learned(
        deferred("deepfp_plus.layer", "Layer"),
        memory=deferred("deepfp_plus.layer", "memory"),
        shipped=lambda cells: "deepfp-plus",
        layers=8,
        hidden=32,
        steps=50000,
        learning_rate=0.0015,
        scenario="mixed-conditions",
        loss=loss,
        features="conditions",
        rounds=8,
        tail_emphasis=1 / 3,
        balanced=True,
    ),
)
