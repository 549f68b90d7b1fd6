"""What the network of `deepfp-plus` sees: scalars per stream, free of size, order and basis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, estimates, links, subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import energy, log1p
from deepfp_jax.objectives.weight_updates import Targets

TINY = 1e-12
# Keeps 1 - leverage above its rounding error in single precision.
_RESIDUAL_FLOOR = 1e-4
_DROP_SHARPNESS = 10
_TIE_BREAK = 0.03  # nats of gain, per nat of SNR


class Graph(NamedTuple):
    """The interference between streams. Messages along it are `[cell, user, stream, n]`."""

    links: Array | None
    coupling: Array  # [cell, user, stream, link, own], from the last two to the first three
    weight: Array  # [cell, user, stream], as are those that follow
    disturbance: Array  # the interference and noise that each stream hears
    cost: Array  # of each stream's power and of the interference that it causes
    activity: Array  # each stream's share of its cell's marginal rate

    def from_interferers(self, messages: Array) -> Array:
        """For each stream, its interferers' messages, summed by their shares of its disturbance."""
        formula = "cell receiver stream link own, bs own n -> cell receiver stream n"
        by_station = messages.reshape(len(messages), -1, messages.shape[-1])
        found = links.contract(self.links, formula, self.coupling, by_station)
        return found / self.disturbance[..., None]

    def from_victims(self, messages: Array) -> Array:
        """For each stream, its victims' messages, summed by their shares of its cost."""
        formula = "cell receiver stream link own, cell receiver stream n -> bs own n"
        weighted = self.weight[..., None] * messages
        found = links.contract(self.links, formula, self.coupling, weighted)
        return found.reshape(messages.shape) / self.cost[..., None]


class Observation(NamedTuple):
    features: Array  # [feature, all streams]
    graph: Graph
    weight: Array  # [cell, user, stream], as are all that follow
    sinr: Array
    reliability: Array  # SINR / (1 + SINR)
    log_snr: Array  # without interference, and not levelled off
    power_worth: Array  # what the cell's other streams would gain from its power
    most_harmful: Array  # 1 for the stream of the network, if any, whose silence would gain most


class Crowding(NamedTuple):
    features: Array
    lost: Array  # [cell, own, own]: the nats that each stream loses by nulling each other one
    total: Array  # [cell, own, 1]: their sum
    spare: Array  # 1 for the stream of each cell, if any, whose nulls cost most beyond its rate

    def from_neighbours(self, messages: Array) -> Array:
        """For each stream, its cell's messages, summed by their shares of what it loses."""
        by_cell = messages.reshape(len(messages), -1, messages.shape[-1])
        return (linalg.matmul(self.lost, by_cell) / (self.total + 0.3)).reshape(messages.shape)


@jax.jit  # It is then traced once, and not for each use.
def arcsinh(x: Array) -> Array:
    """To about six decimals, with a single logarithm, which is quick."""
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    size = jnp.minimum(sign * x, 1e18)
    return sign * jnp.log(size + jnp.sqrt(1 + size * size))


@jax.jit
def log_feature(x: Array, low: float = 1e-4, high: float = 1e4) -> Array:
    """A logarithm that levels off, so that extreme inputs look like ones seen in training."""
    return jnp.log((x + low) / (1 + x / high)) / 4


def before_solve(network: Network, point: Point, eta: PerCell) -> Observation:
    """The features of each stream at the current beams, and the graph of their interference.

    They compare a stream's benefit, w SINR / (1 + SINR), with the cost of its power and of its
    interference. At a stationary point the two are equal.
    """
    cells, users, streams, tx = point.beams.shape
    shape, own = (cells, users, streams), users * streams

    def mean(values: Array) -> Array:
        return subbands.mean(values, network.shares)

    weight = jnp.broadcast_to(updates.user_weights(network)[..., None], shape)
    sinr, nats = mean(point.sinr), mean(log1p(point.sinr))
    power = energy(point.beams, -1)
    reliability = mean(point.sinr / (1 + point.sinr))
    benefit = weight * reliability  # slope of the weighted rate in the stream's log power
    cell_benefit = benefit.sum((1, 2), keepdims=True) + TINY

    # Kernels' results stay in memory. XLA would work out `abs2` anew for each use.
    leaked = updates.leaked(point).reshape(*point.sinr.shape, -1, own)
    coupling, by_link = (mean(energy(x, -1)) for x in (leaked[..., None], leaked))
    is_own = links.is_own(network.links, cells)[:, :, None]
    sides = (is_own == jnp.array([True, False])[:, None, None, None, None]).astype(power.dtype)
    noise = mean(energy(point.combiners, -1))
    heard_error = harm_error = jnp.zeros_like(noise)
    if network.csi_error is not None:
        added = estimates.noise(network.csi_error, point.beams, links=network.links)
        heard_error = noise * mean(added)[..., None]
        harm_error = updates.shifted(network, point, 0 * eta)[:, None, None] * power
    sides, by_link = jnp.broadcast_arrays(sides, by_link)
    heard_inside, heard_outside = linalg.inner(sides, by_link, -1)
    formula = "side cell receiver stream link, cell receiver stream link own -> bs side own"
    harm = links.contract(network.links, formula, sides * weight[..., None], coupling)
    harm_inside, harm_outside = (harm[:, side].reshape(shape) for side in (0, 1))
    disturbance = noise + heard_inside + heard_outside + heard_error + TINY
    power_cost = eta[:, None, None] * power
    cost = power_cost + harm_inside + harm_outside + harm_error + TINY

    # At a stationary point, the true multiplier exceeds the closed-form one by this balance.
    balance = weight * (heard_outside + heard_error) - harm_outside - harm_error
    balance = balance.sum((1, 2), keepdims=True)
    load = reliability.sum((1, 2), keepdims=True)
    total_gain = mean(energy(network.channels, (-3, -2, -1)))[..., None]
    own_gain = mean(energy(network.serving, (-2, -1)))[..., None]
    heard = coupling.reshape(power.size, -1) / disturbance.reshape(-1, 1)
    left = jnp.maximum(1 - heard, (noise / disturbance).reshape(-1, 1)) + _RESIDUAL_FLOOR
    relief = log1p(reliability.reshape(-1, 1) * heard / left).reshape(coupling.shape)
    formula = "cell receiver stream, cell receiver stream link own -> bs own"
    relief = links.contract(network.links, formula, weight, relief).reshape(shape)
    total_power = updates.cell_power(point.beams) + TINY
    peak = (budgets.used(point.beams, network.antenna_power) + TINY) / total_power
    log_snr = jnp.log(reliability + TINY) - jnp.log(noise + jnp.finfo(noise.dtype).tiny)
    most_harmful = _best_drop(relief, weight, nats, log_snr, axis=(0, 1, 2))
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
        log_feature(power_cost / cost),
        harm_inside / cost,
        harm_outside / cost,
        arcsinh(4 * jnp.log((benefit + TINY) / cost)) / 2,
        arcsinh(balance / (eta[:, None, None] + TINY)) / 2,
        balance / (cell_benefit + jnp.abs(balance)),
        log_feature(eta[:, None, None] / cell_benefit),
        log_feature(own_gain, high=1e6) / 2,
        log_feature(total_gain / (own_gain + TINY), high=1e2),
        log_feature(sinr / (own_gain * power + TINY)),
        log_feature(load / tx, low=1e-2, high=4),
        log_feature(reliability.sum() / tx, low=1e-2, high=8),
        reliability.sum(-1, keepdims=True) / network.channels.shape[-2],
        *_drop(relief, weight, nats),
        most_harmful,
        arcsinh(nats) / 2,
        heard_error / disturbance,
        harm_error / cost,
        arcsinh(4 * (log1p(sinr) - nats)),
        arcsinh(4 * jnp.log(peak))[:, None, None],
        *(jnp.full_like(nats, x is not None) for x in (network.shares, network.antenna_power)),
    ]
    return Observation(
        features=stacked(columns),
        graph=Graph(network.links, coupling, weight, disturbance, cost, benefit / cell_benefit),
        weight=weight,
        sinr=sinr,
        reliability=reliability,
        log_snr=log_snr,
        power_worth=(eta[:, None, None] - weight * noise) * -log1p(-jnp.minimum(power, 0.7)),
        most_harmful=most_harmful,
    )


def after_solve(sinr: Array, beams: Beams, previous: Beams, plain: Beams, leverage: Array) -> Array:
    """How the base step would change each stream. The first two features are log-amplitudes.

    `leverage` is b (eta I + L)^-1 b^H, and leverage / (1 - leverage) the stream's SINR in the dual
    uplink. At a stationary point that equals the downlink SINR. Their ratio is the change of power
    that water-filling asks for, which the base step takes many iterations to make at high SNR.
    """
    residual = jnp.maximum(1 - leverage, 0) + _RESIDUAL_FLOOR
    duality_gap = jnp.log((1 / (1 + sinr) + _RESIDUAL_FLOOR) / residual) / 2
    old, new = energy(beams, -1) + TINY, energy(plain, -1) + TINY
    move, last_move = linalg.minus(plain, beams), linalg.minus(beams, previous)
    moved, last_moved = energy(move, -1) + TINY, energy(last_move, -1) + TINY
    columns = [
        3 * jnp.tanh(duality_gap / 3),
        3 * jnp.tanh(jnp.log(new / old) / 6),
        arcsinh(10 * duality_gap) / 2,
        jnp.clip(leverage, 0, 1),
        log_feature(moved / old),
        log_feature(last_moved / old),
        linalg.inner(move, last_move, -1) / (jnp.sqrt(moved * last_moved) + 1e-4 * old),
    ]
    return stacked(columns)


def crowding(seen: Observation, hat: Array, leverage: Array) -> Crowding:
    """What a cell's streams cost each other in nulls, which no gradient shows.

    In the dual uplink, without stream k, j's error 1 - hat_jj falls by |hat_jk|^2 / (1 - hat_kk).
    """
    shape = cells, users, streams = leverage.shape
    error = (jnp.maximum(1 - leverage, 0) + _RESIDUAL_FLOOR).reshape(cells, -1)
    user = jnp.arange(users * streams) // streams
    both = linalg.matmul(error[..., None], error[:, None]).reshape(cells, -1)
    others = jnp.where(user[:, None] == user, 0, hat).reshape(cells, -1, 1)
    overlap = energy(others, -1) / both  # flat, so that XLA vectorises the logarithm
    lost = -log1p(-jnp.minimum(overlap, 1 - 1e-4)).reshape(hat.shape)
    factors = jnp.stack([jnp.ones_like(error), seen.weight.reshape(cells, -1)], 1)
    total, relief = linalg.matmul(factors, lost).swapaxes(0, 1)  # `lost` is symmetric.
    relief = relief.reshape(shape) + seen.power_worth
    nats = jnp.maximum(-jnp.log(error), 0).reshape(shape)
    spare = _best_drop(relief, seen.weight, nats, seen.log_snr, axis=(1, 2))
    columns = [*_drop(relief, seen.weight, nats), arcsinh(total).reshape(shape), spare]
    return Crowding(stacked(columns), lost, total[..., None], spare)


def of_targets(targets: Targets | None, seen: Observation) -> Array:
    """The features that say how far each user is from its target rates. With no goal they are zero.

    The first is the change of log amplitude that would meet the target.
    """
    if targets is None:
        return jnp.zeros((8, *seen.features.shape[1:]), seen.sinr.dtype)
    to_floor, to_cap, proportional, max_min = (x[..., None] for x in targets)
    short = jnp.clip(jnp.maximum(to_floor, 0) + jnp.minimum(to_cap, 0), -4, 4)
    nats, benefit = (x.sum(-1, keepdims=True) + TINY for x in (log1p(seen.sinr), seen.reliability))
    columns = [
        2 * jnp.tanh(short * nats / benefit / 4),
        arcsinh(20 * short) / 2,
        1 + jnp.tanh(to_floor),
        1 + jnp.tanh(8 * to_floor),
        1 - jnp.tanh(to_cap),
        1 - jnp.tanh(8 * to_cap),
        proportional,
        max_min + 0 * seen.sinr,
    ]
    return stacked(columns)


def _drop(relief: Array, weight: Array, nats: Array) -> list[Array]:
    """What switching a stream off would gain, which no gradient shows."""
    gain = relief - weight * nats
    return [gain / (relief + weight * nats + TINY), arcsinh(gain / (weight + 1e-4)) / 2]


def _best_drop(
    relief: Array, weight: Array, nats: Array, log_snr: Array, axis: tuple[int, ...]
) -> Array:
    """One stream alone, since two that hinder each other must not both give way.

    Far above the noise, two such streams would gain alike. Then the weaker one goes.
    """
    gain = relief - weight * nats
    strength = jnp.clip(_DROP_SHARPNESS * gain / (weight + 1e-4) - 0.2, 0, 1)
    order = jnp.where(strength > 0, gain - _TIE_BREAK * weight * log_snr, -jnp.inf)
    rows = order.reshape(*gain.shape[: axis[0]], -1)
    first = (jnp.arange(rows.shape[-1]) == rows.argmax(-1, keepdims=True)).reshape(gain.shape)
    return first * strength


def stacked(columns: list[Array]) -> Array:
    """`[feature, all streams]`. XLA vectorises only the last axis, so that has to be long."""
    return jnp.stack([x.ravel() for x in jnp.broadcast_arrays(*columns)])
