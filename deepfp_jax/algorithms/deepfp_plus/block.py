"""The graph network of `deepfp-plus`. Its nodes are the streams."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms.deepfp_plus.features import Crowding, Graph
from deepfp_jax.linalg import adjoint_times, matmul

_MESSAGE_WIDTH = 8


def bounded(x: Array, limit: float) -> Array:
    """limit tanh(x / limit), which is near x for small x and never exceeds the limit."""
    return limit * jnp.tanh(x / limit)


def pool(graph: Graph, values: Array) -> Array:
    """The mean over each cell's streams, each counted by its share of the cell's marginal rate."""
    return (graph.activity * values).sum((1, 2))


def first_state(width: int, beams: Array) -> Array:
    """Zeros `[all streams, width]`."""
    return jnp.zeros((beams[..., 0].size, width), beams.real.dtype)


class Dense(nn.Module):
    """`nn.Dense` on each stream's row of `x` and column of `features`, which are never joined."""

    width: int
    kernel_init: nn.initializers.Initializer = nn.linear.default_kernel_init

    @nn.compact
    def __call__(self, x: Array, features: Array | None = None) -> Array:
        first = x.shape[-1]
        shape = (first + (0 if features is None else len(features)), self.width)
        kernel = self.param("kernel", self.kernel_init, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        found = matmul(x, kernel[:first]) + bias
        return found if features is None else found + adjoint_times(features, kernel[first:])


class Block(nn.Module):
    """Updates every stream's state from new features and its neighbours, and reads corrections."""

    outputs: int
    leak: float = 0.1  # With none, a third of the units die in a long run.

    @nn.compact
    def __call__(
        self, state: Array, inputs: list[Array], graph: Graph, nulls: Crowding | None = None
    ) -> tuple[Array, Array]:
        """`inputs` are `[feature, all streams]`. `nulls` weighs one more exchange in each cell."""
        shape, width = graph.weight.shape, state.shape[-1]
        activate = functools.partial(nn.leaky_relu, negative_slope=self.leak)
        local = activate(Dense(width)(state, jnp.concatenate(inputs)))
        kinds = 4 if nulls is None else 5
        sent = jnp.split(Dense(kinds * _MESSAGE_WIDTH)(local).reshape(*shape, -1), kinds, axis=-1)
        messages = [
            graph.from_interferers(sent[0]),
            graph.from_victims(sent[1]),
            sent[2].mean(2, keepdims=True),
            (graph.activity[..., None] * sent[3]).sum((1, 2), keepdims=True),
        ]
        if nulls is not None:
            messages.append(nulls.from_neighbours(sent[4]))
        messages = [x.reshape(len(local), -1) for x in jnp.broadcast_arrays(*messages)]
        mixed = activate(Dense(width)(jnp.concatenate([local, *messages], axis=-1)))
        # If `mixed` were dead by then, XLA would take the tanh in place, and not vectorise it.
        state, mixed = lax.optimization_barrier((jnp.tanh(mixed), mixed))
        corrections = Dense(self.outputs, nn.initializers.zeros)(mixed)
        return state, corrections.T.reshape(-1, *shape)
