"""DeepFP: Algorithm 3 of the paper. FastFP, with each user's step given by a network.

    V <- V + G / lambda, scaled down to the budget,   G = Lambda - L V,   lambda = MLP(V, G).

Each layer has its own complex-valued MLP: two hidden layers, ReLU on both parts, a real output.
Nothing of size N_t x N_t is formed. Iterations past the last layer are FastFP steps.

`features="paper"` feeds the flattened V and G, and reads the output as 1 / lambda, as the
authors' program does. `features="paper-lambda"` feeds the same, reads the output's magnitude as
lambda, and starts from weights that estimate |G|. `features="scaled"` feeds V / |V| and G / |G|,
damped; log |V|, log |G| and their cosine; and log |G| and the cosine of the whole cell, whose users
share one budget. It steps by 0.2 exp(output) / |G|. Fewer antennas or streams are zero-padded.
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms import fastfp
from deepfp_jax.algorithms.base import Learned, Method, deferred

METHOD = Method(
    fastfp.step,
    start="random",
    pads=True,
    serves=(conditions.LINKS,),
    learned=Learned(
        deferred("deepfp_layer", "Layer"),
        shipped=lambda cells: "deepfp-1-cell" if cells == 1 else "deepfp-7-cells",
        layers=8,
        hidden=64,
        steps=1600,
        learning_rate=0.005,
        bound_to=("tx", "streams"),
        stage="hybrid",
    ),
)
