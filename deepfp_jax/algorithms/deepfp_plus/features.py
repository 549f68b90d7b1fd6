"""What the network of `deepfp-plus` sees before the solve: scalars for each stream.

They are free of size, order and basis. On a CPU, `native/observe.h` stands in for `observe`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, estimates, links, subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import energy, log1p
from deepfp_jax.linalg.native import fusing
from deepfp_jax.objectives.weight_updates import Targets

TINY = 1e-12
# Keeps 1 - leverage above its rounding error in single precision.
RESIDUAL_FLOOR = 1e-4
_FEATURES, TARGET_FEATURES = 33, 8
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


class Gains(NamedTuple):
    """Of each user's channels, `[cell, user]`. They stay the same from layer to layer."""

    own: Array
    total: Array  # of all its links


class Facts(NamedTuple):
    """What `observe` needs of a `Point` and a `Network`. An absent condition is None."""

    beams: Beams
    interference: Array
    combiners: Array
    sinr: Array
    eta: PerCell
    weights: Array  # [cell, user]
    gains: Gains
    antennas: Array
    shares: Array | None
    links: Array | None
    added_noise: Array | None  # [cell, user]: by `csi_error`
    loading: PerCell | None  # of L, by `csi_error`
    used: PerCell | None  # of the tightest antenna limit


class Observation(NamedTuple):
    features: Array  # [feature, all streams]
    coupling: Array  # This and the next four are those of `Graph`.
    weight: Array  # [cell, user, stream], as are all that follow
    disturbance: Array
    cost: Array
    activity: Array
    sinr: Array
    reliability: Array  # SINR / (1 + SINR)
    log_snr: Array  # without interference, and not levelled off
    power_worth: Array  # what the cell's other streams would gain from its power
    most_harmful: Array  # 1 for the stream of the network, if any, whose silence would gain most

    def graph(self, links: Array | None) -> Graph:
        return Graph(links, self.coupling, self.weight, self.disturbance, self.cost, self.activity)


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


def bounded(x: Array, limit: float) -> Array:
    """limit tanh(x / limit), which is near x for small x and never exceeds the limit."""
    return limit * jnp.tanh(x / limit)


def log_amplitude(power: Array) -> Array:
    return jnp.log(power + TINY) / 2


def pool(activity: Array, values: Array) -> PerCell:
    """The mean over each cell's streams, each counted by its share of the cell's marginal rate."""
    return (activity * values).sum((1, 2))


def gains_of(network: Network) -> Gains:
    each = subbands.mean(energy(network.channels, (-2, -1)), network.shares)
    return Gains(links.own(network.links, each), each.sum(-1))


def before_solve(network: Network, point: Point, eta: PerCell, gains: Gains) -> Observation:
    """`observe`, at this point."""
    cells, users, streams, _ = point.beams.shape
    added, limits = None, network.antenna_power
    if network.csi_error is not None:
        added = estimates.noise(network.csi_error, point.beams, links=network.links)
    facts = Facts(
        beams=point.beams,
        interference=point.interference,
        combiners=point.combiners,
        sinr=point.sinr,
        eta=eta,
        weights=updates.user_weights(network),
        gains=gains,
        antennas=updates.antennas(network),
        shares=network.shares,
        links=network.links,
        added_noise=None if added is None else subbands.mean(added, network.shares),
        loading=updates.l_load(network, point),
        used=None if limits is None else budgets.used(point.beams, limits),
    )
    _, receivers, rx, heard = point.interference.shape
    shape, own = (cells, users, streams), users * streams
    arrays = [(_FEATURES, cells * own), (*shape, heard // own, own), *[shape] * 9]
    like = Observation._make(fusing.shaped(*x) for x in arrays)
    return fusing.run("observe", observe, (facts,), like, (*shape, receivers // users, rx))


def observe(facts: Facts) -> Observation:
    """The features of each stream at the current beams, and the graph of their interference.

    They compare a stream's benefit, w SINR / (1 + SINR), with the cost of its power and of its
    interference. At a stationary point the two are equal.
    """
    cells, users, streams, _ = facts.beams.shape
    shape, own, eta = (cells, users, streams), users * streams, facts.eta

    def mean(values: Array) -> Array:
        return subbands.mean(values, facts.shares)

    weight = jnp.broadcast_to(facts.weights[..., None], shape)
    sinr, nats = mean(facts.sinr), mean(log1p(facts.sinr))
    power = energy(facts.beams, -1)
    reliability = mean(facts.sinr / (1 + facts.sinr))
    benefit = weight * reliability  # slope of the weighted rate in the stream's log power
    cell_benefit = benefit.sum((1, 2), keepdims=True) + TINY

    # Kernels' results stay in memory. XLA would work out `abs2` anew for each use.
    leaked = linalg.matmul(facts.combiners, facts.interference).reshape(*facts.sinr.shape, -1, own)
    coupling, by_link = (mean(energy(x, -1)) for x in (leaked[..., None], leaked))
    is_own = links.is_own(facts.links, cells)[:, :, None]
    sides = (is_own == jnp.array([True, False])[:, None, None, None, None]).astype(power.dtype)
    noise = mean(energy(facts.combiners, -1))
    heard_error = harm_error = jnp.zeros_like(noise)
    if facts.added_noise is not None and facts.loading is not None:
        heard_error = noise * facts.added_noise[..., None]
        harm_error = facts.loading[:, None, None] * power
    sides, by_link = jnp.broadcast_arrays(sides, by_link)
    heard_inside, heard_outside = linalg.inner(sides, by_link, -1)
    formula = "side cell receiver stream link, cell receiver stream link own -> bs side own"
    harm = links.contract(facts.links, formula, sides * weight[..., None], coupling)
    harm_inside, harm_outside = (harm[:, side].reshape(shape) for side in (0, 1))
    disturbance = noise + heard_inside + heard_outside + heard_error + TINY
    power_cost = eta[:, None, None] * power
    cost = power_cost + harm_inside + harm_outside + harm_error + TINY

    # At a stationary point, the true multiplier exceeds the closed-form one by this balance.
    balance = weight * (heard_outside + heard_error) - harm_outside - harm_error
    balance = balance.sum((1, 2), keepdims=True)
    load = reliability.sum((1, 2), keepdims=True)
    own_gain, total_gain = (x[..., None] for x in facts.gains)
    heard = coupling.reshape(power.size, -1) / disturbance.reshape(-1, 1)
    left = jnp.maximum(1 - heard, (noise / disturbance).reshape(-1, 1)) + RESIDUAL_FLOOR
    relief = log1p(reliability.reshape(-1, 1) * heard / left).reshape(coupling.shape)
    formula = "cell receiver stream, cell receiver stream link own -> bs own"
    relief = links.contract(facts.links, formula, weight, relief).reshape(shape)
    total_power = updates.cell_power(facts.beams) + TINY
    peak = (total_power if facts.used is None else facts.used + TINY) / total_power
    log_snr = jnp.log(reliability + TINY) - jnp.log(noise + jnp.finfo(noise.dtype).tiny)
    most_harmful = best_drop(relief, weight, nats, log_snr, axis=(0, 1, 2))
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
        log_feature(load / facts.antennas, low=1e-2, high=4),
        log_feature(reliability.sum() / facts.antennas, low=1e-2, high=8),
        reliability.sum(-1, keepdims=True) / facts.combiners.shape[-1],
        *drop(relief, weight, nats),
        most_harmful,
        arcsinh(nats) / 2,
        heard_error / disturbance,
        harm_error / cost,
        arcsinh(4 * (log1p(sinr) - nats)),
        arcsinh(4 * jnp.log(peak))[:, None, None],
        *(jnp.full_like(nats, x is not None) for x in (facts.shares, facts.used)),
    ]
    return Observation(
        features=stacked(columns),
        coupling=coupling,
        weight=weight,
        disturbance=disturbance,
        cost=cost,
        activity=benefit / cell_benefit,
        sinr=sinr,
        reliability=reliability,
        log_snr=log_snr,
        power_worth=(eta[:, None, None] - weight * noise) * -log1p(-jnp.minimum(power, 0.7)),
        most_harmful=most_harmful,
    )


def of_targets(targets: Targets, seen: Observation) -> Array:
    """The features that say how far each user is from its target rates.

    The first is the change of log amplitude that would meet the target.
    """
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


def drop(relief: Array, weight: Array, nats: Array) -> list[Array]:
    """What switching a stream off would gain, which no gradient shows."""
    gain = relief - weight * nats
    return [gain / (relief + weight * nats + TINY), arcsinh(gain / (weight + 1e-4)) / 2]


def best_drop(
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
