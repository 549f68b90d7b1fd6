"""What models of format version 1 see before the solve. Their weights fix this list for good."""

import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.deepfp_plus.features import TINY, Graph, arcsinh, log_feature, stacked
from deepfp_jax.conditions import links
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Network, PerCell, Point
from deepfp_jax.linalg import abs2, energy


def before_solve(network: Network, point: Point, eta: PerCell) -> tuple[Array, Graph]:
    """The features `[feature, all streams]`, and the graph of the streams' interference."""
    (cells, users, streams, _), tx = point.beams.shape, updates.antennas(network)
    sinr, power, price = point.sinr, energy(point.beams, -1), eta[:, None, None]
    weight = jnp.broadcast_to(network.weights[..., None], sinr.shape)
    reliability, noise = sinr / (1 + sinr), energy(point.combiners, -1)
    benefit = weight * reliability
    cell_benefit = benefit.sum((1, 2), keepdims=True) + TINY

    coupling = abs2(updates.leaked(point)).reshape(*sinr.shape, -1, users * streams)
    is_own = links.is_own(network.links, cells)[:, :, None, :, None]
    formula = "cell receiver stream, cell receiver stream link own -> bs own"
    inside, outside = jnp.where(is_own, coupling, 0), jnp.where(is_own, 0, coupling)
    heard_inside, heard_outside = (x.sum((-2, -1)) for x in (inside, outside))
    harm_inside, harm_outside = (
        links.contract(network.links, formula, weight, x).reshape(sinr.shape)
        for x in (inside, outside)
    )
    disturbance = noise + heard_inside + heard_outside + TINY
    cost = price * power + harm_inside + harm_outside + TINY

    balance = (weight * heard_outside - harm_outside).sum((1, 2), keepdims=True)
    load = reliability.sum((1, 2), keepdims=True)
    total_gain = energy(network.channels, (-3, -2, -1))[..., None]
    own_gain = energy(network.serving, (-2, -1))[..., None]
    columns = [
        log_feature(sinr, high=1e5),
        reliability,
        weight,
        log_feature(weight, low=1e-2),
        log_feature(power * (load + 1)),
        log_feature(power.sum((1, 2), keepdims=True)),
        log_feature(benefit / cell_benefit * (load + 1)),
        log_feature(noise / disturbance),
        heard_inside / disturbance,
        heard_outside / disturbance,
        log_feature(price * power / cost),
        harm_inside / cost,
        harm_outside / cost,
        arcsinh(4 * jnp.log((benefit + TINY) / cost)) / 2,
        arcsinh(balance / (price + TINY)) / 2,
        balance / (cell_benefit + jnp.abs(balance)),
        log_feature(price / cell_benefit),
        log_feature(own_gain, high=1e6) / 2,
        log_feature(total_gain / (own_gain + TINY), high=1e2),
        log_feature(sinr / (own_gain * power + TINY)),
        log_feature(load / tx, low=1e-2, high=4),
        log_feature(reliability.sum() / tx, low=1e-2, high=8),
        reliability.sum(-1, keepdims=True) / network.channels.shape[-2],
    ]
    graph = Graph(network.links, coupling, weight, disturbance, cost, benefit / cell_benefit)
    return stacked(columns), graph
