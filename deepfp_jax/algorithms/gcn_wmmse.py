"""GCN-WMMSE: WMMSE with trained graph filters on its weights and on its beamformers.

    W <- |a_0| I + sum_g |a_g| W^g / t^(g - 1),   t = tr(W) / d,   g = 1..4
    Z = (Q Lambda) p + Lambda q + c + Z_previous S,   Q = (L + eta I)^+ with the exact eta
    V = relu(Z) r, scaled down to the budget

Every entry of V has `hidden` complex features; 12 gives the filter the cost of DeepFP's MLP.
Schynol and Pesavento, IEEE J. Sel. Areas Commun., 2023.

Deviations, so that it works under path loss: the layers start near plain WMMSE in place of at
random; the tap on Lambda is in units of |Lambda| per cell and the bias in those of an entry of V;
the start is the matched one, since d may be below N_r; and our own loop trains it.
"""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms import wmmse
from deepfp_jax.algorithms.base import Architecture, Init, Learned, Method
from deepfp_jax.algorithms.deepfp_layer import complex_relu
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point

_PLAIN_WEIGHT_TAPS = (0.01, 1.0, 0.01, 0.01, 0.01)


def filter_weights(point: Point, taps: Array) -> Point:
    """The same receivers Y with the filtered W."""
    identity = jnp.eye(point.root.shape[-1], dtype=point.root.dtype)
    weight = identity + updates.update_gamma(point)
    level = jnp.trace(weight.real, axis1=-2, axis2=-1) / len(identity)
    shift = weight / level[..., None, None]
    polynomial = taps[-1] * identity
    for tap in taps[-2:0:-1]:
        polynomial = tap * identity + shift @ polynomial
    root = jnp.linalg.cholesky(taps[0] * identity + weight @ polynomial)
    return point._replace(root=root, combiners=linalg.adjoint(root) @ updates.update_y(point))


def _near(pair: float) -> Callable[..., Array]:
    """Small noise, plus (pair, -pair) in front: relu(z) - relu(-z) passes z through."""

    def initialise(key: Array, shape: tuple[int, ...]) -> Array:
        noise = 0.01 * jax.random.normal(key, shape, jnp.complex64)
        return noise.at[..., :2].add(jnp.array([pair, -pair], jnp.complex64)[: shape[-1]])

    return initialise


class Layer(nn.Module):
    architecture: Architecture

    @nn.compact
    def __call__(self, network: Network, point: Point, previous: Array) -> tuple[Beams, Array]:
        width = (self.architecture.hidden,)
        taps = self.param("a", lambda _: jnp.array(_PLAIN_WEIGHT_TAPS, jnp.float32))
        filtered = filter_weights(point, jnp.abs(taps))
        solved = inverses.exact_update(network, filtered)
        target = updates.fill_power(updates.update_lambda(network, filtered))
        features = (
            solved[..., None] * self.param("p", _near(1), width)
            + target[..., None] * self.param("q", _near(0), width)
            + self.param("c", nn.initializers.zeros, width, jnp.complex64) / solved[0].size ** 0.5
            + previous @ self.param("s", _near(0), width * 2)
        )
        beams = complex_relu(features) @ self.param("r", _near(1), width)
        return updates.scale_power(beams), features


def memory(architecture: Architecture) -> Init:
    return lambda _, point: jnp.zeros((*point.beams.shape, architecture.hidden), point.beams.dtype)


METHOD = Method(
    wmmse.step,
    wmmse.init,
    single_max_gain=3e4,
    learned=Learned(
        Layer,
        memory=memory,
        shipped=lambda cells: "gcn-wmmse",
        layers=7,
        hidden=12,
        steps=200,
        learning_rate=0.01,
    ),
)
