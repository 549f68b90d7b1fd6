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
from deepfp_jax.core import active_streams, modes, multicell_rzf, updates
from deepfp_jax.core.updates import Beams, Network, own_rows
from deepfp_jax.linalg import abs2, energy, factorisations, reciprocal, scaled

_CONFLICT = 0.5  # Candidates are added together if that costs each at most this share of its gain.
_STEPS_TO_FILL = 8  # A station with more antennas than this takes several streams per step.
_MOST_STEPS = 12
_OWED_WEIGHT, _OWED_BONUS = 0.1, 1e3


class _Candidates(NamedTuple):
    rows: Array  # [bs, all streams, tx]: b
    weights: Array  # [cell, own]
    bonus: Array  # [cell, own]: added to the gain of a stream that has to be served
    shares: Array  # [bs, all streams]: the share of a stream's weight in the station's eta
    errors: Array  # [bs, all streams]: the variance per entry that b misses
    harmless: Array  # [cell, own]: the part of a stream's own error that is signal all the same


class _Uplink(NamedTuple):
    """One set of streams. `slot` runs over a cell's chosen streams, and `own` over all of them."""

    is_on: Array  # [cell, own]
    eta: Array  # [bs], with the errors' share
    shift: Array  # [bs]: the eta of A, which cannot be zero
    filters: Array  # [cell, own, tx]: z
    gains: Array  # [bs, all streams]: b A^-1 b^H
    weights: Array  # [cell, slot], zero for an empty slot
    signal: Array  # [cell, slot]: z b^H
    noise: Array  # [cell, slot]: |z|^2
    leakage: Array  # [cell, slot, all streams]: |z b'^H|^2, zero for the stream itself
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
    eta = (candidates.shares * weights.ravel()).sum(-1)
    powers = (weights * reciprocal(eta)[:, None]).reshape(found.shape[:3])
    if found.shape[2] > streams:
        chosen = lax.top_k(lax.stop_gradient(powers), streams)[1]
        powers = jnp.take_along_axis(powers, chosen, 2)
        found = jnp.take_along_axis(found, chosen[..., None], 2)
    noise = jnp.where(eta > 0, reciprocal(eta), 1)[:, None, None]
    return multicell_rzf.beams(network, modes.receivers(network, found), powers, noise, eta)


def _candidates(network: Network, found: Beams, owed: Array) -> _Candidates:
    cells, users, streams, _ = found.shape
    rows, spread = modes.links(network, found)
    weights = jnp.maximum(updates.user_weights(network), owed * jnp.float32(_OWED_WEIGHT))
    first = owed[..., None] & (jnp.arange(streams) == 0)
    shares = jnp.eye(cells, dtype=weights.dtype)
    if network.clusters is not None:
        shares = network.clusters.portions @ network.clusters.portions.T
    return _Candidates(
        rows,
        jnp.repeat(weights, streams, 1),
        jnp.where(first, _OWED_BONUS, jnp.zeros((), weights.dtype)).reshape(cells, -1),
        jnp.repeat(shares, users * streams, 1),
        spread + modes.errors(network, streams),
        own_rows(spread),
    )


def _best_set(network: Network, candidates: _Candidates, per_user: int) -> Array:
    """`[cell, own]`: whether each stream is chosen."""
    cells, own = candidates.weights.shape
    tx = candidates.rows.shape[-1]
    alone = candidates.weights * jnp.log1p(energy(own_rows(candidates.rows), -1))
    alone = jnp.where(alone > 0, alone + candidates.bonus, 0)
    alone = jnp.where(active_streams.most_per_cell(network)[:, None] > 0, alone, 0)
    worth, seeds = lax.top_k(alone.ravel(), min(_searches(cells, tx), alone.size))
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


def _searches(cells: int, tx: int) -> int:
    """Fewer in a large network, where a search costs more and its first choice matters less."""
    return min(max(round(32 / (tx * cells**0.5)), 1), 8)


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
    rows, (cells, own) = candidates.rows, candidates.weights.shape
    is_on = (slots[..., None] == jnp.arange(own)).any(1)
    powers = (candidates.weights * is_on).ravel()
    eta = ((candidates.shares + candidates.errors) * powers).sum(-1)
    shift = jnp.where(
        is_on.any(-1), eta, eta + (candidates.weights * own_rows(candidates.shares)).max(-1)
    )
    cell = jnp.arange(cells)[:, None]
    chosen = jnp.maximum(slots, 0) + own * cell
    weights = powers[chosen] * (slots >= 0)
    factor = scaled(rows[:, chosen.ravel()], jnp.sqrt(weights).reshape(-1, 1))
    filters = factorisations.divide_by_shifted(rows, linalg.gram(factor), shift)
    gains, mine = linalg.inner(filters, rows, -1), filters[cell, chosen]
    leakage = abs2(linalg.times_adjoint(mine, rows))
    leakage = jnp.where(chosen[..., None] == jnp.arange(len(powers)), 0, leakage)
    signal, noise = gains[cell, chosen], energy(mine, -1)
    disturbance = (eta[:, None] - weights * candidates.harmless.ravel()[chosen]) * noise
    disturbance += linalg.contract("cell slot n, n -> cell slot", leakage, powers)
    sinr = weights * signal * (signal * reciprocal(disturbance))
    return _Uplink(
        is_on, eta, shift, own_rows(filters), gains, weights, signal, noise, leakage, sinr
    )


def _value(candidates: _Candidates, slots: Array, uplink: _Uplink) -> Array:
    """The set's weighted sum rate in nats, in the downlink with the filters as beams."""
    up = (uplink.weights * jnp.log1p(uplink.sinr)).sum()
    cells, own = candidates.weights.shape
    chosen = jnp.maximum(slots, 0) + own * jnp.arange(cells)[:, None]
    eta = (candidates.shares * (candidates.weights * uplink.is_on).ravel()).sum(-1)
    powers = uplink.weights * reciprocal(eta)[:, None]
    scales = powers * reciprocal(uplink.noise)
    heard = linalg.contract("cell slot, cell slot n -> n", scales, uplink.leakage)
    heard += linalg.contract("bs, bs n -> n", powers.sum(-1), candidates.errors)
    heard = heard[chosen] - powers * candidates.harmless.ravel()[chosen]
    down = (uplink.weights * jnp.log1p(scales * uplink.signal**2 / (1 + heard))).sum()
    return (down + up) / 2 + (candidates.bonus * uplink.is_on).sum()


def _gains(candidates: _Candidates, uplink: _Uplink) -> tuple[Array, Array]:
    """`[cell, own]`: how each stream would change the weighted sum rate, and its own SINR.

    A newcomer takes the share `lost` of each chosen stream's z b^H: by its interference, and by
    raising eta. That multiplies the stream's mean squared error by 1 + SINR lost.
    """
    weights = candidates.weights
    rise = (candidates.shares + candidates.errors) * weights.ravel()
    per_signal = reciprocal(uplink.signal)[..., None]
    jammed = uplink.leakage * per_signal * _strength(weights.ravel(), uplink.gains)[:, None]
    drowned = uplink.noise[..., None] * per_signal * rise[:, None]
    lost = (jammed + drowned) / (1 + drowned)
    harm = linalg.contract(
        "cell slot, cell slot n -> n", uplink.weights, jnp.log(1 + uplink.sinr[..., None] * lost)
    )
    signal = own_rows(uplink.gains)
    noise = energy(uplink.filters, -1) * reciprocal(signal)
    eta = uplink.eta[:, None] + own_rows(rise) - weights * candidates.harmless
    interference = jnp.maximum(1 - uplink.shift[:, None] * noise, 0)
    sinr = weights * signal * reciprocal(interference + eta * noise)
    gains = weights * jnp.log1p(sinr) - harm.reshape(weights.shape) + candidates.bonus
    return jnp.where((sinr > 0) & ~uplink.is_on, gains, -jnp.inf), sinr


def _compatible(
    candidates: _Candidates, uplink: _Uplink, streams: Array, gains: Array, sinr: Array
) -> Array:
    """Which of the `streams` `[cell, count]` gain enough, even beside all those that gain more."""
    cells, own = candidates.weights.shape
    if streams.size == 1:
        return gains > 0
    cell = jnp.arange(cells)[:, None]
    proposed = (streams + own * cell).ravel()
    weights, sinr = candidates.weights.ravel()[proposed], sinr.reshape(-1, 1)[proposed]
    leakage = abs2(
        linalg.times_adjoint(uplink.filters[cell, streams], candidates.rows[:, proposed])
    )
    lost = leakage * _strength(weights, uplink.gains[:, proposed])[:, None]
    lost *= reciprocal(own_rows(uplink.gains)[cell, streams])[..., None]
    left = jnp.maximum(1 - lost.reshape(len(proposed), -1), 0)
    harm = weights[:, None] * jnp.log((1 + sinr) / (1 + sinr * left))
    flat = gains.ravel()
    earlier = jnp.tri(len(flat), k=-1, dtype=bool)
    ahead = (flat > flat[:, None]) | ((flat == flat[:, None]) & earlier)
    conflict = jnp.where(ahead, harm + harm.T, 0).sum(-1).reshape(gains.shape)
    return (gains > 0) & (conflict <= _CONFLICT * gains)


def _strength(weights: Array, gains: Array) -> Array:
    """With a new stream, A^-1 loses this times z^H z (Sherman and Morrison)."""
    return weights / (1 + weights * gains)
