"""`deepfp-plus`: the closed-form step of `wmmse-sc`, with learned corrections.

A small real network keeps a state per stream, and exchanges it within the user, within the cell,
and between streams in proportion to their interference. In each layer it sets

    before the solve: each stream's weight as a victim of its own and of other cells, and eta;
    after the solve:  each stream's gain, over-relaxation and momentum, and a back-off per cell.

All are zero at initialisation, where a layer is exactly `wmmse-sc`. There is one Cholesky solve
per cell and layer, no eigendecomposition and no search. The best layer is returned, and
iterations past the last layer are WMMSE steps from it.

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem).wsr), 2)  # water-filling
2.34
"""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax import inverses, linalg, updates
from deepfp_jax.algorithms import deepfp_plus_features as features
from deepfp_jax.algorithms import wmmse
from deepfp_jax.algorithms.base import Architecture, History, Init, Learned, Method, Params
from deepfp_jax.algorithms.deepfp_plus_features import Observation
from deepfp_jax.linalg import scaled
from deepfp_jax.updates import Beams, Network, Point

_MESSAGE_WIDTH = 8
_EARLY_LAYER_WEIGHT = 0.03
_TWIN_DISTANCE = 1e-5
_TWIN_HANDICAP = 0.02


class Memory(NamedTuple):
    state: Array  # the network's, per stream
    previous: Beams
    handicap: Array  # a factor on each user's amplitude, for one layer


def _bounded(x: Array, limit: float) -> Array:
    return limit * jnp.tanh(x / limit)


def _pool(seen: Observation, values: Array) -> Array:
    """The mean over each cell's streams, in which absent and silent ones do not count."""
    return (seen.activity * values).sum((1, 2))


class Block(nn.Module):
    """Updates every stream's state from new features and its neighbours, and reads corrections."""

    outputs: int

    @nn.compact
    def __call__(self, state: Array, inputs: Array, seen: Observation) -> tuple[Array, Array]:
        shape, width = inputs.shape[:-1], state.shape[-1]
        inputs = inputs.reshape(len(state), -1)
        local = nn.relu(nn.Dense(width)(jnp.concatenate([state, inputs], axis=-1)))
        sent = jnp.split(nn.Dense(4 * _MESSAGE_WIDTH)(local), 4, axis=-1)
        to_user, to_cell = (part.reshape(*shape, -1) for part in sent[2:])
        pooled = [
            to_user.mean(2, keepdims=True),
            (seen.activity[..., None] * to_cell).sum((1, 2), keepdims=True),
        ]
        messages = [seen.heard @ sent[0], seen.harmed @ sent[1]]
        messages += [jnp.broadcast_to(x, to_cell.shape).reshape(len(state), -1) for x in pooled]
        mixed = nn.relu(nn.Dense(width)(jnp.concatenate([local, *messages], axis=-1)))
        corrections = nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(mixed)
        return jnp.tanh(mixed), corrections.T.reshape(-1, *shape)


class Layer(nn.Module):
    architecture: Architecture

    @nn.compact
    def __call__(self, network: Network, point: Point, memory: Memory) -> tuple[Beams, Memory]:
        state, previous, handicap = memory
        eta = inverses.closed_form_multiplier(network, point)
        seen = features.before_solve(network, point, eta)

        state, (inside, outside, log_eta) = Block(3, name="before")(state, seen.features, seen)
        eta *= jnp.exp(_bounded(2 * _pool(seen, log_eta), 8))
        plain, leverage = _solve(network, point, eta, _bounded(inside, 3), _bounded(outside, 3))
        plain_power = features.log_feature(updates.cell_power(plain))[:, None, None]
        plain = updates.fill_power(plain)

        change = features.after_solve(point, previous, plain, leverage)
        inputs = jnp.concatenate(
            [change, jnp.broadcast_to(plain_power[..., None], (*leverage.shape, 1))], axis=-1
        )
        state, (gain, per_gap, per_growth, relax, momentum, back_off, per_power) = Block(
            7, name="after"
        )(state, inputs, seen)
        gain += per_gap * change[..., 0] + per_growth * change[..., 1]
        beams = (
            plain
            + scaled(plain - point.beams, _bounded(relax, 3)[..., None])
            + scaled(point.beams - previous, _bounded(momentum, 2)[..., None])
        )
        gain = jnp.where(network.weights[..., None] > 0, handicap * jnp.exp(_bounded(gain, 4)), 0)
        beams = updates.fill_power(scaled(beams, gain[..., None]))
        level = jnp.clip(_pool(seen, back_off + 4 * per_power * plain_power), -4, 0)
        beams = scaled(beams, jnp.exp(level)[:, None, None, None])
        return beams, Memory(state, point.beams, jnp.ones_like(handicap))


def _solve(
    network: Network, point: Point, eta: Array, inside: Array, outside: Array
) -> tuple[Beams, Array]:
    """(11) with each stream's row of B scaled by exp(inside) at home and exp(outside) elsewhere."""
    cells = len(eta)
    at_home = jnp.eye(cells, dtype=bool)[:, :, None, None]
    emphasis = jnp.exp(jnp.where(at_home, inside, outside)).reshape(cells, -1, 1)
    factor = scaled(updates.l_factor(network, point), emphasis)
    rows = inverses.regularised_rows(factor, inverses.own_indices(factor), eta)
    leverage = linalg.inner(rows, updates.own_rows(factor), -1).reshape(inside.shape)
    rows = scaled(rows.reshape(point.beams.shape), jnp.exp(inside)[..., None])
    return updates.weighted_root(network, point) @ rows, leverage


def _twin_handicap(network: Network) -> Array:
    """Holds back all but one of a cell's identical users, whom no symmetric rule can separate."""
    rows = network.serving.reshape(*network.weights.shape, -1)
    products = rows @ rows.mT
    sizes = jnp.diagonal(products, axis1=1, axis2=2)
    both = sizes[:, :, None] + sizes[:, None]
    twins = both - 2 * products < _TWIN_DISTANCE * both
    mine, theirs = network.weights[:, :, None], network.weights[:, None]
    earlier = jnp.tri(rows.shape[1], k=-1, dtype=bool)
    outranked = twins & ((theirs > mine) | ((theirs == mine) & earlier))
    return jnp.where(outranked.any(-1, keepdims=True), _TWIN_HANDICAP, 1).astype(rows.dtype)


def memory(architecture: Architecture) -> Init:
    def init(network: Network, point: Point) -> Memory:
        state = jnp.zeros((point.sinr.size, architecture.hidden), point.sinr.dtype)
        return Memory(state, point.beams, _twin_handicap(network))

    return init


def loss(architecture: Architecture, params: Params, network: Network, history: History) -> Array:
    """The last layer's rate, and a little of the others' so that stopping early works."""
    return -(history.wsr[-1] + _EARLY_LAYER_WEIGHT * history.wsr[1:-1].sum())


METHOD = Method(
    wmmse.step,
    keeps_best=True,
    stream_squares=2.5,
    learned=Learned(
        Layer,
        memory=memory,
        shipped=lambda cells: "deepfp-plus",
        layers=8,
        hidden=32,
        steps=14000,
        learning_rate=0.003,
        scenario="mixed",
        loss=loss,
    ),
)
