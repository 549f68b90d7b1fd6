"""FastFP-DNN, the paper's control: DeepFP's network trained to predict lambda_max.

The paper gives the cost of this network and nothing else. Ours is DeepFP's MLP on the scaled
features, averaged over a cell's users, as a log-correction to the largest |b|^2 among the rows of
L's factor, which is a lower bound of lambda_max. It is fitted to log lambda_max by least squares.
"""

from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms import deepfp_layer, fastfp
from deepfp_jax.algorithms.base import Architecture, History, Learned, Method, Params
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point


class Layer(nn.Module):
    architecture: Architecture

    def setup(self) -> None:
        self.mlp = deepfp_layer.ComplexMLP(self.architecture.hidden)

    def __call__(self, network: Network, point: Point, memory: None) -> tuple[Beams, None]:
        return fastfp.step(network, point, None, bound=self.predict)

    def predict(self, network: Network, point: Point) -> PerCell:
        direction = updates.ascent_direction(network, point)
        features, _ = deepfp_layer.scaled_features(self.architecture, point.beams, direction)
        lower_bound = linalg.energy(updates.l_factor(network, point), -1).max(-1)
        return lower_bound * jnp.exp(jnp.clip(self.mlp(features).mean(-1), -5, 5))


def loss(architecture: Architecture, params: Params, network: Network, history: History) -> Array:
    def error(inputs: tuple) -> Array:
        layer, beams = inputs
        point = updates.receive(network, beams)
        guess = cast(
            Array, Layer(architecture).apply({"params": layer}, network, point, method="predict")
        )
        return jnp.log(guess + 1e-20) - jnp.log(fastfp.lambda_max(network, point) + 1e-20)

    visited = jax.lax.stop_gradient(history.beams[:-1])
    return jnp.mean(jax.lax.map(error, (params, visited)) ** 2)


METHOD = Method(
    fastfp.step,
    start="random",
    learned=Learned(
        Layer,
        shipped=lambda cells: "fastfp-dnn",
        layers=8,
        hidden=64,
        steps=200,
        learning_rate=0.001,
        bound_to=("tx", "streams"),
        loss=loss,
        judged_by_rate=False,  # A prediction that is too low gives a higher rate.
    ),
)
