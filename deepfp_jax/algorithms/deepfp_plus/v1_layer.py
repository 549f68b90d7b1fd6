"""One layer of `deepfp-plus`, as models of format version 1 need it."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.base import Architecture, Init
from deepfp_jax.algorithms.deepfp_plus import base_step, changes, features, v1_features
from deepfp_jax.algorithms.deepfp_plus.block import Block, first_state
from deepfp_jax.algorithms.deepfp_plus.features import bounded, pool
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import scaled


class Memory(NamedTuple):
    state: Array  # the network's, per stream
    previous: Beams
    handicap: Array  # a factor on each user's amplitude, for one layer


class Layer(nn.Module):
    architecture: Architecture

    @nn.compact
    def __call__(self, network: Network, point: Point, memory: Memory) -> tuple[Beams, Memory]:
        state, previous, handicap = memory
        eta = inverses.closed_form_multiplier(network, point)
        seen, graph = v1_features.before_solve(network, point, eta)

        state, (inside, outside, log_eta) = Block(3, leak=0, name="before")(state, seen, graph)
        eta *= jnp.exp(bounded(2 * pool(graph.activity, log_eta), 8))
        plain, leverage, *_ = base_step.solve(
            network, point, eta, bounded(inside, 3), bounded(outside, 3)
        )
        plain_power = features.log_feature(updates.cell_power(plain))[:, None, None]
        plain = updates.fill_power(plain)

        change = changes.of_streams(point.sinr, point.beams, previous, plain, leverage)
        level = features.stacked([jnp.broadcast_to(plain_power, leverage.shape)])
        inputs = jnp.concatenate([change, level])
        gap, grown = change[:2].reshape(2, *leverage.shape)
        state, (gain, per_gap, per_growth, relax, momentum, back_off, per_power) = Block(
            7, leak=0, name="after"
        )(state, inputs, graph)
        gain += per_gap * gap + per_growth * grown
        beams = (
            plain
            + scaled(plain - point.beams, bounded(relax, 3)[..., None])
            + scaled(point.beams - previous, bounded(momentum, 2)[..., None])
        )
        gain = jnp.where(network.weights[..., None] > 0, handicap * jnp.exp(bounded(gain, 4)), 0)
        beams = updates.fill_power(scaled(beams, gain[..., None]))
        level = jnp.clip(pool(graph.activity, back_off + 4 * per_power * plain_power), -4, 0)
        beams = scaled(beams, jnp.exp(level)[:, None, None, None])
        return beams, Memory(state, point.beams, jnp.ones_like(handicap))


def memory(architecture: Architecture) -> Init:
    def init(network: Network, point: Point) -> Memory:
        state = first_state(architecture.hidden, point.beams)
        return Memory(state, point.beams, base_step.duplicate_handicap(network))

    return init
