"""Chooses the streams to serve, by a greedy search over the eigenmodes of all users of all cells.

A set of streams is scored in the dual uplink. There each stream sends with its user's weight as its
power, and each station has the sum of its own streams' weights as its noise eta, which are WMMSE's
values at high SNR. Stations receive with the MMSE filters

    z = b A^-1,    A = eta I + sum over the chosen streams of w b^H b,

where b = u^H H is the row from the station to a stream. One more stream changes A by rank one, so
one factorisation per station gives what every candidate would earn, and what it would cost every
chosen stream. With one cell this is greedy user selection for RZF. With single antennas it switches
links on, one by one.

Each step adds the best candidates that hinder each other little. A few searches run side by side,
each from another first stream, since a greedy search never takes a choice back.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import links
from deepfp_jax.core import active_streams, modes, multicell_rzf, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.linalg import abs2, energy, factorisations, reciprocal

_CONFLICT = 0.5  # Candidates are added together if that costs each at most this share of its gain.
_STEPS_TO_FILL = 8  # A station with more antennas than this takes several streams per step.
_MOST_STEPS = 12
_OWED_WEIGHT, _OWED_BONUS = 0.1, 1e3


class _Candidates(NamedTuple):
    rows: Array  # [cell, own, link, tx]: b
    links: Array | None  # [cell, own, link]
    weights: Array  # [cell, own]
    bonus: Array  # [cell, own]: added to the gain of a stream that has to be served
    shares: Array  # [cell, own, link]: the share of a stream's weight in the station's eta
    errors: Array  # [cell, own, link]: the variance per entry that b misses
    harmless: Array  # [cell, own]: the part of a stream's own error that is signal all the same

    def of(self, streams: Array) -> "_Candidates":
        """These streams `[cell, n]` alone."""
        return jax.tree.map(lambda x: _taken(x, streams), self)

    def at_home(self, values: Array) -> Array:
        return links.own(self.links, values)

    def of_stations(self, values: Array) -> Array:
        return links.of_stations(self.links, values, self.weights.shape[1])

    def leakage(self, filters: Array) -> Array:
        """`[cell, own, link, n]`: |z b^H|^2, for each station's filters `[bs, n, tx]`."""
        formula = "cell receiver link tx, conj(bs n tx) -> cell receiver link n"
        return abs2(links.contract(self.links, formula, self.rows, filters))

    def heard(self, values: Array, weights: Array) -> Array:
        """`[cell, own]`: the sum of values `[cell, own, link, n]` with weights `[bs, n]`."""
        return linalg.inner(
            values, jnp.broadcast_to(self.of_stations(weights), values.shape), (2, 3)
        )


class _Uplink(NamedTuple):
    """One set of streams. `slot` runs over a cell's chosen streams, and `own` over all of them."""

    is_on: Array  # [cell, own]
    eta: Array  # [bs], with the errors' share
    shift: Array  # [bs]: the eta of A, which cannot be zero
    filters: Array  # [cell, own, tx]: z
    gains: Array  # [cell, own, link]: b A^-1 b^H
    weights: Array  # [cell, slot], zero for an empty slot
    signal: Array  # [cell, slot]: z b^H
    noise: Array  # [cell, slot]: |z|^2
    leakage: Array  # [cell, own, link, slot]: |z b'^H|^2, zero for the stream itself
    sinr: Array  # [cell, slot]


class _Search(NamedTuple):
    slots: Array  # [cell, slot]: the chosen streams' numbers within their cell, and then -1
    best: Array  # [cell, own]: the best set so far
    value: Array
    moved: Array


def beams(network: Network, streams: int, owed: Array) -> Beams:
    """Multicell RZF on the best set of streams that the search finds. All others are zero.

    A user offers one mode more than it has `streams`, since its strongest may be taken by another
    user with a like channel. Each user who is `owed` a rate gets a stream first. The choice itself
    has no gradient.
    """
    found = modes.strongest_modes(network, min(streams + 1, *network.channels.shape[-2:]))
    candidates = _candidates(network, found, owed)
    weights = candidates.weights * _best_set(*lax.stop_gradient((network, candidates)), streams)
    eta = links.total(candidates.links, weights, candidates.shares)
    powers = (weights * reciprocal(eta)[:, None]).reshape(found.shape[:3])
    if found.shape[2] > streams:
        chosen = lax.top_k(lax.stop_gradient(powers), streams)[1]
        powers = jnp.take_along_axis(powers, chosen, 2)
        found = jnp.take_along_axis(found, chosen[..., None], 2)
    noise = jnp.where(eta > 0, reciprocal(eta), 1)[:, None, None]
    return multicell_rzf.beams(network, modes.receivers(network, found), powers, noise, eta)


def _candidates(network: Network, found: Beams, owed: Array) -> _Candidates:
    cells, users, streams, _ = found.shape
    rows, spread = modes.rows(network, found)
    weights = jnp.maximum(updates.user_weights(network), owed * jnp.float32(_OWED_WEIGHT))
    first = owed[..., None] & (jnp.arange(streams) == 0)
    shares = links.is_own(network.links, cells).astype(weights.dtype)
    if network.clusters is not None:
        shares = (network.clusters.portions @ network.clusters.portions.T)[:, None]
    return _Candidates(
        rows,
        None if network.links is None else links.per_receiver(network.links, users * streams),
        jnp.repeat(weights, streams, 1),
        jnp.where(first, _OWED_BONUS, jnp.zeros((), weights.dtype)).reshape(cells, -1),
        jnp.repeat(shares, users * streams, 1),
        spread + modes.errors(network, streams),
        links.own(network.links, spread),
    )


def _best_set(network: Network, candidates: _Candidates, per_user: int) -> Array:
    """`[cell, own]`: whether each stream is chosen."""
    cells, own = candidates.weights.shape
    tx = candidates.rows.shape[-1]
    alone = candidates.weights * jnp.log1p(energy(candidates.at_home(candidates.rows), -1))
    alone = jnp.where(alone > 0, alone + candidates.bonus, 0)
    alone = jnp.where(active_streams.most_per_cell(network)[:, None] > 0, alone, 0)
    worth, seeds = lax.top_k(alone.ravel(), min(_searches(network, cells, tx), alone.size))
    places = jnp.arange(cells)[:, None] == seeds[:, None, None] // own
    places &= (jnp.arange(min(tx, own)) == 0) & (worth[:, None, None] > 0)
    first = _Search(
        jnp.where(places, seeds[:, None, None] % own, -1),
        jnp.zeros((len(seeds), cells, own), bool),
        jnp.zeros_like(worth),
        jnp.ones(len(seeds), bool),
    )
    step = jax.vmap(functools.partial(_step, network, candidates, per_user))
    _, last = lax.while_loop(
        lambda now: now[1].moved.any() & (now[0] < _MOST_STEPS),
        lambda now: (now[0] + 1, step(now[1])),
        (0, first),
    )
    return last.best[last.value.argmax()]


def _searches(network: Network, cells: int, tx: int) -> int:
    """Fewer in a large network, where a search costs more and its first choice matters less.

    Under `max_streams` few are chosen, however many antennas there are.
    """
    room = tx if network.max_streams is None else min(tx, _STEPS_TO_FILL)
    return min(max(round(32 / (room * cells**0.5)), 1), 8)


def _step(network: Network, candidates: _Candidates, per_user: int, search: _Search) -> _Search:
    uplink = _uplink(candidates, search.slots)
    value = _value(candidates, search.slots, uplink)
    gains, sinr = _gains(candidates, uplink)
    gains = _with_room(gains, uplink.is_on, updates.user_weights(network).shape[1], per_user)
    taken = (search.slots >= 0).sum(-1)
    count = min(-(-candidates.rows.shape[-1] // _STEPS_TO_FILL), gains.shape[1])
    if count == 1:
        gains, streams = (
            gains.max(-1, keepdims=True),
            gains.argmax(-1, keepdims=True).astype(jnp.int32),
        )
    else:
        gains, streams = lax.top_k(gains, count)
    gains = jnp.where(taken[:, None] + jnp.arange(count) < search.slots.shape[1], gains, -jnp.inf)
    if network.max_streams is not None:
        per_step = active_streams.most_per_cell(network)[:, None] / _STEPS_TO_FILL
        gains = jnp.where(jnp.arange(count) < per_step, gains, -jnp.inf)
        fits = active_streams.within_cap(network, gains, taken.astype(gains.dtype))
        gains = jnp.where(fits, gains, -jnp.inf)
    added = _compatible(candidates, uplink, streams, gains, sinr)
    place = jnp.where(added, taken[:, None] + jnp.cumsum(added, -1) - 1, -1)
    new = jnp.where(place[..., None] == jnp.arange(search.slots.shape[1]), streams[..., None], -1)
    return _Search(
        jnp.maximum(search.slots, new.max(1)),
        jnp.where(value > search.value, uplink.is_on, search.best),
        jnp.maximum(value, search.value),
        added.any(),
    )


def _with_room(gains: Array, is_on: Array, users: int, per_user: int) -> Array:
    """Of users with more modes than streams, only the best mode stays, if a stream is free."""
    if gains.shape[1] == users * per_user:
        return gains
    each, is_on = (x.reshape(len(x), users, -1) for x in (gains, is_on))
    is_best = jnp.arange(each.shape[-1]) == each.argmax(-1, keepdims=True)
    has_room = is_on.sum(-1, keepdims=True) < per_user
    return jnp.where(is_best & has_room, each, -jnp.inf).reshape(gains.shape)


def _uplink(candidates: _Candidates, slots: Array) -> _Uplink:
    cells, own = candidates.weights.shape
    is_on = (slots[..., None] == jnp.arange(own)).any(1)
    powers = candidates.weights * is_on
    eta = links.total(candidates.links, powers, candidates.shares + candidates.errors)
    alone = (candidates.weights * candidates.at_home(candidates.shares)).max(-1)
    shift = jnp.where(is_on.any(-1), eta, eta + alone)
    chosen = candidates.of(slots)
    weights = chosen.weights * (slots >= 0)
    sizes = jnp.sqrt(weights)[..., None, None, None]
    filters, gains = _filters(
        candidates, links.gram(chosen.links, sizes, chosen.rows[..., None, :]), shift
    )
    mine = _taken(filters, slots)
    is_itself = jnp.maximum(slots, 0)[:, None, None] == jnp.arange(own)[:, None, None]
    is_itself &= links.is_own(candidates.links, cells)[..., None]
    leakage = jnp.where(is_itself, 0, candidates.leakage(mine))
    signal, noise = _taken(candidates.at_home(gains), slots), energy(mine, -1)
    disturbance = (eta[:, None] - weights * chosen.harmless) * noise
    disturbance += links.total(candidates.links, powers, leakage)
    sinr = weights * signal * (signal * reciprocal(disturbance))
    return _Uplink(is_on, eta, shift, filters, gains, weights, signal, noise, leakage, sinr)


def _filters(candidates: _Candidates, matrix: Array, shift: Array) -> tuple[Array, Array]:
    """Each station's filters z for its own streams, and b A^-1 b^H on every link.

    Other cells' rows are multiplied by the inverse. For the filters that would round too much.
    """
    rows, home = candidates.rows, candidates.at_home(candidates.rows)
    if rows.shape[2] == 1:
        filters = factorisations.divide_by_shifted(home, matrix, shift)
        return filters, linalg.inner(filters, home, -1)[..., None]
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    both = factorisations.divide_by_shifted(jnp.concatenate([home, identity], 1), matrix, shift)
    filters, inverse = jnp.split(both, [home.shape[1]], 1)
    formula = "cell receiver link k, bs k tx -> cell receiver link tx"
    others = linalg.inner(links.contract(candidates.links, formula, rows, inverse), rows, -1)
    is_own = links.is_own(candidates.links, len(rows))
    gains = jnp.where(is_own, linalg.inner(filters, home, -1)[..., None], jnp.maximum(others, 0))
    return filters, gains


def _value(candidates: _Candidates, slots: Array, uplink: _Uplink) -> Array:
    """The set's weighted sum rate in nats, in the downlink with the filters as beams."""
    up = (uplink.weights * jnp.log1p(uplink.sinr)).sum()
    eta = links.total(candidates.links, candidates.weights * uplink.is_on, candidates.shares)
    powers = uplink.weights * reciprocal(eta)[:, None]
    scales = powers * reciprocal(uplink.noise)
    heard = candidates.heard(uplink.leakage, scales)
    heard += (candidates.errors * candidates.of_stations(powers.sum(-1))).sum(-1)
    heard = _taken(heard, slots) - powers * _taken(candidates.harmless, slots)
    down = (uplink.weights * jnp.log1p(scales * uplink.signal**2 / (1 + heard))).sum()
    return (down + up) / 2 + (candidates.bonus * uplink.is_on).sum()


def _gains(candidates: _Candidates, uplink: _Uplink) -> tuple[Array, Array]:
    """`[cell, own]`: how each stream would change the weighted sum rate, and its own SINR.

    A newcomer takes the share `lost` of each chosen stream's z b^H: by its interference, and by
    raising eta. That multiplies the stream's mean squared error by 1 + SINR lost.
    """
    weights, there = candidates.weights, candidates.of_stations
    rise = (candidates.shares + candidates.errors) * weights[..., None]
    per_signal = reciprocal(uplink.signal)
    jammed = uplink.leakage * there(per_signal) * _strength(weights, uplink.gains)[..., None]
    drowned = there(uplink.noise * per_signal) * rise[..., None]
    lost = (jammed + drowned) / (1 + drowned)
    harm = candidates.heard(jnp.log(1 + there(uplink.sinr) * lost), uplink.weights)
    signal = candidates.at_home(uplink.gains)
    noise = energy(uplink.filters, -1) * reciprocal(signal)
    eta = uplink.eta[:, None] + candidates.at_home(rise) - weights * candidates.harmless
    interference = jnp.maximum(1 - uplink.shift[:, None] * noise, 0)
    sinr = weights * signal * reciprocal(interference + eta * noise)
    gains = weights * jnp.log1p(sinr) - harm + candidates.bonus
    return jnp.where((sinr > 0) & ~uplink.is_on, gains, -jnp.inf), sinr


def _compatible(
    candidates: _Candidates, uplink: _Uplink, streams: Array, gains: Array, sinr: Array
) -> Array:
    """Which of the `streams` `[cell, count]` gain enough, even beside all those that gain more."""
    if streams.size == 1:
        return gains > 0
    proposed = candidates.of(streams)
    filters, reach, sinr = (_taken(x, streams) for x in (uplink.filters, uplink.gains, sinr))
    there, number = proposed.of_stations, jnp.arange(gains.size).reshape(gains.shape)
    lost = proposed.leakage(filters) * _strength(proposed.weights, reach)[..., None]
    left = jnp.maximum(1 - lost * there(reciprocal(proposed.at_home(reach))), 0)
    harm = there(proposed.weights) * jnp.log((1 + there(sinr)) / (1 + there(sinr) * left))

    # Of two streams, the one that gains less answers for the harm in both directions.
    mine, my_number = gains[..., None, None], number[..., None, None]
    is_ahead = (mine > there(gains)) | ((mine == there(gains)) & (my_number < there(number)))
    conflict = jnp.where(is_ahead | (my_number == there(number)), 0, harm).sum((2, 3))
    conflict += links.total(proposed.links, jnp.ones_like(sinr), jnp.where(is_ahead, harm, 0))
    return (gains > 0) & (conflict <= _CONFLICT * gains)


def _taken(values: Array, streams: Array) -> Array:
    """Of values `[cell, own, ...]`, those of the streams `[cell, n]`. -1 takes the first."""
    cell = jnp.arange(len(streams))[:, None]
    return values.at[cell, jnp.maximum(streams, 0)].get(mode="promise_in_bounds")


def _strength(weights: Array, gains: Array) -> Array:
    """With a new stream, A^-1 loses this times z^H z (Sherman and Morrison)."""
    return weights[..., None] / (1 + weights[..., None] * gains)
