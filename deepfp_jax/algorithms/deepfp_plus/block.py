"""The graph network of `deepfp-plus`. Its nodes are the streams.

On a CPU, `native/block.h` stands in for `exchange`.
"""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax.algorithms.deepfp_plus.changes import Crowding
from deepfp_jax.algorithms.deepfp_plus.features import Graph
from deepfp_jax.linalg import adjoint_times, matmul
from deepfp_jax.linalg.native import fusing

_MESSAGE_WIDTH = 8


class Affine(NamedTuple):
    bias: Array
    kernel: Array

    def __call__(self, x: Array) -> Array:
        return matmul(x, self.kernel[: x.shape[-1]]) + self.bias


def first_state(width: int, beams: Array) -> Array:
    """Zeros `[all streams, width]`."""
    return jnp.zeros((beams[..., 0].size, width), beams.real.dtype)


class Dense(nn.Module):
    """The weights of `nn.Dense`."""

    kernel_init: nn.initializers.Initializer = nn.linear.default_kernel_init

    @nn.compact
    def __call__(self, inputs: int, width: int) -> Affine:
        stored = Affine._make(self.get_variable("params", name) for name in Affine._fields)
        if (np.shape(stored.bias), np.shape(stored.kernel)) == ((width,), (inputs, width)):
            return stored  # `param` would trace its initialiser, only to check that shape.
        kernel = self.param("kernel", self.kernel_init, (inputs, width), jnp.float32)
        return Affine(self.param("bias", nn.initializers.zeros, (width,), jnp.float32), kernel)


class Block(nn.Module):
    """Updates every stream's state from new features and its neighbours, and reads corrections."""

    outputs: int
    leak: float = 0.1  # With none, a third of the units die in a long run.
    absent: int = 0  # further features, which are zero in this problem

    @nn.compact
    def __call__(
        self, state: Array, features: Array, graph: Graph, nulls: Crowding | None = None
    ) -> tuple[Array, Array]:
        """`features` are `[feature, all streams]`. `nulls` weighs one more exchange in a cell."""
        shape, width = graph.weight.shape, state.shape[-1]
        sent = (4 if nulls is None else 5) * _MESSAGE_WIDTH
        layers = (
            Dense()(width + len(features) + self.absent, width),
            Dense()(width, sent),
            Dense()(width + sent, width),
            Dense(nn.initializers.zeros)(width, self.outputs),
        )
        # XLA finds that these are one piece of a packed model, and so copies them at once.
        weights = jnp.concatenate(
            [x for layer in layers for x in (layer.bias, layer.kernel.ravel())]
        )
        shapes = tuple(layer.kernel.shape for layer in layers)
        lost, total = (None, None) if nulls is None else (nulls.lost, nulls.total)
        arguments = (state, features, graph, lost, total, np.asarray(self.leak), weights)
        like = (state, fusing.shaped(self.outputs, *shape))
        return fusing.run(
            "block", exchange, arguments, like, (*shape, self.absent), 2, shapes=shapes
        )


def exchange(
    state: Array,
    features: Array,
    graph: Graph,
    lost: Array | None,
    total: Array | None,
    leak: Array,
    weights: Array,
    shapes: tuple[tuple[int, int], ...],
) -> tuple[Array, Array]:
    """The new state `[all streams, width]`, and the corrections `[output, cell, user, stream]`."""
    lengths = [n for inputs, width in shapes for n in (width, inputs * width)]
    parts = iter(lax.split(weights, lengths))
    read, send, mix, correct = (Affine(next(parts), next(parts).reshape(x)) for x in shapes)
    shape = graph.weight.shape
    activate = functools.partial(nn.leaky_relu, negative_slope=leak)
    of_features = read.kernel[state.shape[-1] :][: len(features)]
    local = activate(read(state) + adjoint_times(features, of_features))
    sent = jnp.split(send(local).reshape(*shape, -1), len(send.bias) // _MESSAGE_WIDTH, axis=-1)
    messages = [
        graph.from_interferers(sent[0]),
        graph.from_victims(sent[1]),
        sent[2].mean(2, keepdims=True),
        (graph.activity[..., None] * sent[3]).sum((1, 2), keepdims=True),
    ]
    if lost is not None and total is not None:  # Each counts by its share of what a stream loses.
        by_cell = matmul(lost, sent[4].reshape(len(lost), -1, _MESSAGE_WIDTH))
        messages.append((by_cell / (total + 0.3)).reshape(sent[4].shape))
    messages = [x.reshape(len(local), -1) for x in jnp.broadcast_arrays(*messages)]
    mixed = activate(mix(jnp.concatenate([local, *messages], axis=-1)))
    # If `mixed` were dead by then, XLA would take the tanh in place, and not vectorise it.
    state, mixed = lax.optimization_barrier((jnp.tanh(mixed), mixed))
    return state, correct(mixed).T.reshape(-1, *shape)
