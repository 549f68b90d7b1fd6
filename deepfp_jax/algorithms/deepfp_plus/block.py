"""The graph network of `deepfp-plus`. Its nodes are the streams."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.deepfp_plus.features import Observation
from deepfp_jax.linalg import adjoint_times, matmul

_MESSAGE_WIDTH = 8
_dense = functools.partial(nn.Dense, dot_general=lambda x, kernel, *_, **__: matmul(x, kernel))


def bounded(x: Array, limit: float) -> Array:
    """limit tanh(x / limit), which is near x for small x and never exceeds the limit."""
    return limit * jnp.tanh(x / limit)


def pool(seen: Observation, values: Array) -> Array:
    """The mean over each cell's streams, each counted by its share of the cell's marginal rate."""
    return (seen.activity * values).sum((1, 2))


class Block(nn.Module):
    """Updates every stream's state from new features and its neighbours, and reads corrections."""

    outputs: int
    leak: float = 0.1  # With none, a third of the units die in a long run.

    @nn.compact
    def __call__(
        self, state: Array, inputs: Array, seen: Observation, overlaps: Array | None = None
    ) -> tuple[Array, Array]:
        """`overlaps` `[cell, own, own]` weighs one more exchange within each cell."""
        shape, width = inputs.shape[:-1], state.shape[-1]
        inputs = inputs.reshape(len(state), -1)
        activate = functools.partial(nn.leaky_relu, negative_slope=self.leak)
        local = activate(_dense(width)(jnp.concatenate([state, inputs], axis=-1)))
        kinds = 4 if overlaps is None else 5
        sent = jnp.split(_dense(kinds * _MESSAGE_WIDTH)(local), kinds, axis=-1)
        to_user, to_cell = (part.reshape(*shape, -1) for part in sent[2:4])
        pooled = [
            to_user.mean(2, keepdims=True),
            (seen.activity[..., None] * to_cell).sum((1, 2), keepdims=True),
        ]
        messages = [matmul(seen.heard, sent[0]), adjoint_times(seen.harmed, sent[1])]
        messages += [jnp.broadcast_to(x, to_cell.shape).reshape(len(state), -1) for x in pooled]
        if overlaps is not None:
            near = matmul(overlaps, sent[4].reshape(*overlaps.shape[:2], -1))
            messages.append(near.reshape(len(state), -1))
        mixed = activate(_dense(width)(jnp.concatenate([local, *messages], axis=-1)))
        corrections = _dense(self.outputs, kernel_init=nn.initializers.zeros)(mixed)
        return jnp.tanh(mixed), corrections.T.reshape(-1, *shape)
