"""What the network of `deepfp-plus` sees: scalars per stream, free of size, order and basis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg, updates
from deepfp_jax.linalg import energy
from deepfp_jax.updates import Beams, Network, PerCell, Point

TINY = 1e-12
# Keeps 1 - leverage above its rounding error in single precision.
_RESIDUAL_FLOOR = 1e-4


class Observation(NamedTuple):
    features: Array  # [cell, user, stream, feature]
    activity: Array  # [cell, user, stream]: share of the cell's marginal rate
    heard: Array  # [victim, source]: share of the victim's interference and noise
    harmed: Array  # [source, victim]: share of the source's cost


def log_feature(x: Array, low: float = 1e-4, high: float = 1e4) -> Array:
    """A logarithm that levels off, so that extreme inputs look like ones seen in training."""
    return (jnp.log(x + low) - jnp.log1p(x / high)) / 4


def before_solve(network: Network, point: Point, eta: PerCell) -> Observation:
    cells, users, streams, tx = point.beams.shape
    shape = (cells, users, streams)
    weight = jnp.broadcast_to(network.weights[..., None], shape)
    power = energy(point.beams, -1)
    reliability = point.sinr / (1 + point.sinr)
    benefit = weight * reliability  # slope of the weighted rate in the stream's log power
    cell_benefit = benefit.sum((1, 2), keepdims=True) + TINY

    coupling = updates.coupling(point)
    priced = weight.reshape(-1, 1) * coupling
    cell = jnp.arange(power.size) // (users * streams)
    same_cell = cell[:, None] == cell
    noise = energy(point.combiners, -1)
    heard_inside = jnp.where(same_cell, coupling, 0).sum(1).reshape(shape)
    heard_outside = jnp.where(same_cell, 0, coupling).sum(1).reshape(shape)
    harm_inside = jnp.where(same_cell, priced, 0).sum(0).reshape(shape)
    harm_outside = jnp.where(same_cell, 0, priced).sum(0).reshape(shape)
    disturbance = noise + heard_inside + heard_outside + TINY
    power_cost = eta[:, None, None] * power
    cost = power_cost + harm_inside + harm_outside + TINY

    # At a stationary point, the true multiplier exceeds the closed-form one by this balance.
    balance = (weight * heard_outside - harm_outside).sum((1, 2), keepdims=True)
    load = reliability.sum((1, 2), keepdims=True)
    total_gain = energy(network.channels, (-3, -2, -1))[..., None]
    own_gain = (network.serving**2).sum((-2, -1))[..., None]
    columns = [
        log_feature(point.sinr, high=1e5),
        reliability,
        weight,
        log_feature(weight, low=1e-2),
        log_feature(power * (load + 1)),
        log_feature(power.sum((1, 2), keepdims=True)),
        log_feature(benefit / cell_benefit * (load + 1)),
        log_feature(noise / disturbance),
        heard_inside / disturbance,
        heard_outside / disturbance,
        log_feature(power_cost / cost),
        harm_inside / cost,
        harm_outside / cost,
        jnp.arcsinh(4 * jnp.log((benefit + TINY) / cost)) / 2,
        jnp.arcsinh(balance / (eta[:, None, None] + TINY)) / 2,
        balance / (cell_benefit + jnp.abs(balance)),
        log_feature(eta[:, None, None] / cell_benefit),
        log_feature(own_gain, high=1e6) / 2,
        log_feature(total_gain / (own_gain + TINY), high=1e2),
        log_feature(point.sinr / (own_gain * power + TINY)),
        log_feature(load / tx, low=1e-2, high=4),
        log_feature(reliability.sum() / tx, low=1e-2, high=8),
        reliability.sum(-1, keepdims=True) / network.channels.shape[-2],
    ]
    return Observation(
        features=jnp.stack(jnp.broadcast_arrays(*columns), axis=-1),
        activity=benefit / cell_benefit,
        heard=coupling / disturbance.reshape(-1, 1),
        harmed=(priced / cost.reshape(1, -1)).T,
    )


def after_solve(point: Point, previous: Beams, plain: Beams, leverage: Array) -> Array:
    """How the base step would change each stream. The first two features are log-amplitudes.

    `leverage` is b (eta I + L)^-1 b^H, and leverage / (1 - leverage) the stream's SINR in the dual
    uplink. At a stationary point that equals the downlink SINR. Their ratio is the change of power
    that water-filling asks for, which the base step takes many iterations to make at high SNR.
    """
    residual = jnp.maximum(1 - leverage, 0) + _RESIDUAL_FLOOR
    duality_gap = jnp.log((1 / (1 + point.sinr) + _RESIDUAL_FLOOR) / residual) / 2
    old, new = energy(point.beams, -1) + TINY, energy(plain, -1) + TINY
    move, last_move = plain - point.beams, point.beams - previous
    moved, last_moved = energy(move, -1) + TINY, energy(last_move, -1) + TINY
    columns = [
        3 * jnp.tanh(duality_gap / 3),
        3 * jnp.tanh(jnp.log(new / old) / 6),
        jnp.arcsinh(10 * duality_gap) / 2,
        jnp.clip(leverage, 0, 1),
        log_feature(moved / old),
        log_feature(last_moved / old),
        linalg.inner(move, last_move, -1) / (jnp.sqrt(moved * last_moved) + 1e-4 * old),
    ]
    return jnp.stack(columns, axis=-1)
