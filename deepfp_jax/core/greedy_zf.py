"""Greedy zero forcing with weighted water-filling, in each cell. See `algorithms.zf_greedy`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import links
from deepfp_jax.core import active_streams, modes, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.linalg import abs2, energy, reciprocal, scaled
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.problem import amplitude

# A row with less of its energy outside the chosen rows' span depends on them.
_INDEPENDENT = 1e-6


class _Chosen(NamedTuple):
    """One cell's streams so far. An empty slot has a zero beam and a zero weight."""

    streams: Array  # [slot]
    weights: Array  # [slot]
    beams: Array  # [slot, tx]: the pseudo-inverse of the chosen rows, so each has unit gain
    costs: Array  # [slot]: the beams' powers
    overlaps: Array  # [stream, slot]: every row times the beams
    residuals: Array  # [stream, tx]: the part of every row outside the chosen rows' span
    rate: Array
    grew: Array


def precoder(network: Network, streams: int) -> Beams:
    """The zero-forcing beams of the streams that each cell chooses. All others are zero."""
    found = modes.strongest_modes(network, streams)
    cells, tx = len(found), updates.antennas(network)
    rows, spread = modes.rows(network, found)
    noise = jnp.where(links.is_own(network.links, cells), 0, energy(rows, -1) / tx)
    noise += spread + modes.errors(network, streams)
    rows = scaled(links.own(network.links, rows), lax.rsqrt(1 + noise.sum(-1, keepdims=True)))
    weights = jnp.repeat(updates.user_weights(network), streams, 1)
    most = active_streams.most_per_cell(network)
    return jax.vmap(_one_cell)(rows, weights, most).reshape(found.shape)


def water_filling(weights: Array, costs: Array) -> Array:
    """The powers p = max(0, w mu - cost) of sum 1, which maximise sum w log(1 + p / cost)."""
    on = _flooded(*lax.stop_gradient((weights, costs))) > 0
    found = jnp.maximum(_powers(on, weights, costs), 0)
    return found * reciprocal(found.sum(-1, keepdims=True))


def _flooded(weights: Array, costs: Array) -> Array:
    """The same powers without a gradient: streams are dropped until none is below zero."""
    return lax.while_loop(
        lambda powers: (powers < 0).any(),
        lambda powers: _powers(powers > 0, weights, costs),
        _powers(weights > 0, weights, costs),
    )


def _powers(on: Array, weights: Array, costs: Array) -> Array:
    weight, cost = (jnp.where(on, x, 0).sum(-1, keepdims=True) for x in (weights, costs))
    share = weights * reciprocal(weight)
    return jnp.where(on, share + (share * cost - costs), 0)  # At low SNR, 1 + cost would round.


def _sum_rate(weights: Array, costs: Array) -> Array:
    weights, costs = lax.stop_gradient((weights, costs))
    return (weights * jnp.log1p(_flooded(weights, costs) * reciprocal(costs))).sum(-1)


def _one_cell(rows: Array, weights: Array, most: Array) -> Array:
    slots, least = jnp.arange(min(rows.shape)), _INDEPENDENT * energy(rows, -1)

    def add_best(now: _Chosen, slot: Array) -> _Chosen:
        """With a new row e of residual r, the new beam is r / |r|^2, and b loses (b e^H) of it."""
        left = energy(now.residuals, -1)
        cost, is_new = reciprocal(left)[:, None], slots == slot
        costs = jnp.where(is_new, cost, now.costs + abs2(now.overlaps) * cost)
        each = jnp.where(is_new, weights[:, None], now.weights)
        rates = jnp.where((left > least) & (weights > 0) & (slot < most), _sum_rate(each, costs), 0)
        best = rates.argmax()
        beam = scaled(now.residuals[best], cost[best])
        along, loss = (
            linalg.times_adjoint(now.residuals, beam[None]),
            jnp.where(is_new, -1, now.overlaps[best]),
        )
        new = _Chosen(
            now.streams.at[slot].set(best),
            each[best],
            now.beams - jnp.conj(loss)[:, None] * beam,
            costs[best],
            now.overlaps - along * loss,
            now.residuals - along * now.residuals[best],
            rates[best],
            grew := now.grew & (rates[best] > now.rate),
        )
        return jax.tree.map(lambda x, y: jnp.where(grew, x, y), new, now._replace(grew=grew))

    def step(now: _Chosen, slot: Array) -> tuple[_Chosen, None]:
        return lax.cond(anywhere(now.grew), add_best, lambda now, _: now, now, slot), None

    no_weights, no_beams = (jnp.zeros_like(x[: len(slots)]) for x in (weights, rows))
    nobody = jnp.full_like(slots, len(rows))
    no_overlaps = jnp.zeros_like(rows[:, : len(slots)])
    nothing = _Chosen(
        nobody, no_weights, no_beams, no_weights, no_overlaps, rows, no_weights[0], jnp.bool_(True)
    )
    last, _ = lax.scan(step, nothing, slots)
    powers = water_filling(last.weights, last.costs)
    beams = scaled(linalg.unit(last.beams, -1), amplitude(powers, jnp)[:, None])
    return jnp.zeros_like(rows).at[last.streams].set(beams, mode="drop")
