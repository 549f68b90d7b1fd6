"""The graph network of `deepfp-plus`. Its nodes are the streams."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.deepfp_plus.features import Observation
from deepfp_jax.linalg import adjoint_times, contract

_MESSAGE_WIDTH = 8


def bounded(x: Array, limit: float) -> Array:
    """limit tanh(x / limit), which is near x for small x and never exceeds the limit."""
    return limit * jnp.tanh(x / limit)


def pool(seen: Observation, values: Array) -> Array:
    """The mean over each cell's streams, each counted by its share of the cell's marginal rate."""
    return (seen.activity * values).sum((1, 2))


def first_state(width: int, beams: Array) -> Array:
    """Zeros `[width, all streams]`."""
    return jnp.zeros((width, beams[..., 0].size), beams.real.dtype)


class Dense(nn.Module):
    """`nn.Dense` along the first axis. The streams then lie along the processor's vectors."""

    width: int
    kernel_init: nn.initializers.Initializer = nn.linear.default_kernel_init

    @nn.compact
    def __call__(self, *parts: Array) -> Array:
        x = jnp.concatenate(parts)
        kernel = self.param("kernel", self.kernel_init, (len(x), self.width), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.float32)
        return adjoint_times(kernel, x) + bias[:, None]


class Block(nn.Module):
    """Updates every stream's state from new features and its neighbours, and reads corrections.

    States and inputs are `[feature, all streams]`, corrections `[output, cell, user, stream]`.
    """

    outputs: int
    leak: float = 0.1  # With none, a third of the units die in a long run.

    @nn.compact
    def __call__(
        self, state: Array, inputs: list[Array], seen: Observation, overlaps: Array | None = None
    ) -> tuple[Array, Array]:
        """`overlaps` `[cell, own, own]` weighs one more exchange within each cell."""
        shape, width = seen.sinr.shape, len(state)
        activate = functools.partial(nn.leaky_relu, negative_slope=self.leak)
        local = activate(Dense(width)(state, *inputs))
        kinds = 4 if overlaps is None else 5
        sent = jnp.split(Dense(kinds * _MESSAGE_WIDTH)(local), kinds)
        to_user, to_cell = (x.reshape(-1, *shape) for x in sent[2:4])
        pooled = [
            to_user.mean(-1, keepdims=True),
            (seen.activity * to_cell).sum((2, 3), keepdims=True),
        ]
        messages = [seen.graph.from_interferers(sent[0]), seen.graph.from_victims(sent[1])]
        messages += [jnp.broadcast_to(x, to_cell.shape).reshape(len(x), -1) for x in pooled]
        if overlaps is not None:
            by_cell = sent[4].reshape(-1, *overlaps.shape[:2])
            near = contract("n cell k, cell own k -> n cell own", by_cell, overlaps)
            messages.append(near.reshape(len(near), -1))
        mixed = activate(Dense(width)(local, *messages))
        corrections = Dense(self.outputs, nn.initializers.zeros)(mixed)
        return jnp.tanh(mixed), corrections.reshape(-1, *shape)
