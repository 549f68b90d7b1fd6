"""`deepfp-plus` under joint transmission, with the same trained weights as for single cells.

With a Lagrange multiplier, or price, on each station's power, all budgets become one: sum_b price_b
P_b <= 1. Antennas scaled by the roots of their prices then form one cell with an ordinary budget,
in which a beam is zero outside its cluster. A layer takes its step in that cell. Afterwards the
prices are updated, and each station that is over its budget is scaled down.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.deepfp_plus import base_step
from deepfp_jax.algorithms.deepfp_plus.base_step import Memory, Solve, Solved
from deepfp_jax.conditions import budgets, clusters, estimates
from deepfp_jax.conditions.clusters import Clusters
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point

_EVEN_SHARE = 0.01  # of the first prices, so that no station starts at zero


def first_prices(network: Network, point: Point) -> Array:
    """Each station's share of the clusters' closed-form multipliers. The prices sum to 1."""
    joint = cast(Clusters, network.clusters)
    shares = clusters.shared_equally(joint, inverses.closed_form_multiplier(network, point))
    shares = shares * linalg.reciprocal(shares.sum()) + _EVEN_SHARE / len(shares)
    return jnp.broadcast_to(shares / shares.sum(), cast(Array, network.antenna_power).shape)


def as_one_cell(network: Network, point: Point, prices: Array) -> tuple[Network, Point]:
    """The equivalent single cell, with channels H / sqrt(price) and beams V sqrt(price)."""
    roots = _roots(network, prices)
    beams = _merged(budgets.per_antenna(point.beams, roots))
    serving = _merged(budgets.per_antenna(network.serving, 1 / roots))
    error = network.csi_error
    if error is not None:
        error = estimates.noise(error, point.beams, network.clusters)
        error = _merged(error)[..., None] * linalg.reciprocal(updates.cell_power(beams))
    weights, targets, point = jax.tree.map(_merged, (network.weights, network.targets, point))
    one = Network(serving[:, :, None], weights, serving, network.shares, targets, csi_error=error)
    return one, point._replace(beams=beams)


def step(
    layer: Callable[[Network, Point, Memory, Solve], tuple[Beams, Memory]],
    network: Network,
    point: Point,
    memory: Memory,
) -> tuple[Beams, Memory]:
    """Applies `layer` in the equivalent single cell, and then takes half a step on the prices."""
    prices, limits, joint = (
        cast(Array, memory.prices),
        cast(Array, network.antenna_power),
        network.clusters,
    )
    roots, shape = _roots(network, prices), point.beams.shape

    def solve(one: Network, _: Point, eta: PerCell, inside: Array, *__: Array | None) -> Solved:
        weighted = network._replace(weights=one.weights.reshape(network.weights.shape))
        inside = inside.reshape(shape[:3])
        found = base_step.solve(
            weighted, point, jnp.broadcast_to(eta, len(prices)), inside, inside, prices
        )
        # Streams of different clusters count as not crowding each other.
        hat = found.hat[:, :, None] * jnp.eye(shape[0], dtype=roots.dtype)[:, None, :, None]
        beams = budgets.per_antenna(found.beams, roots)
        each = (_merged(x) for x in (beams, found.leverage, found.breadth))
        return Solved._make([*each, hat.reshape(1, inside.size, -1)])

    beams, memory = layer(*as_one_cell(network, point, prices), memory._replace(prices=None), solve)
    beams = budgets.per_antenna(updates.fill_power(beams).reshape(shape), 1 / roots)
    # Half a step, in log price: the layer's own change of powers would make a whole one ring.
    new = jnp.sqrt(prices * dual_ascent.next_prices(prices, beams, limits, joint))
    previous = budgets.per_antenna(memory.previous.reshape(shape), _roots(network, new) / roots)
    memory = memory._replace(prices=new, previous=updates.fill_power(_merged(previous)))
    return budgets.scale_stations(beams, limits, cast(Clusters, joint), least_use=1), memory


def _roots(network: Network, prices: Array) -> Array:
    return jnp.sqrt(dual_ascent.per_antenna(network, prices))


def _merged(values: Array) -> Array:
    return values.reshape(1, -1, *values.shape[2:])
