"""What the network of `deepfp-plus` sees after the solve: how the base step changes each stream.

On a CPU, `native/compare.h` stands in for `compare`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.deepfp_plus.base_step import Solved
from deepfp_jax.algorithms.deepfp_plus.features import (
    RESIDUAL_FLOOR,
    TINY,
    Observation,
    arcsinh,
    best_drop,
    bounded,
    drop,
    log_amplitude,
    log_feature,
    stacked,
)
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, PerCell
from deepfp_jax.linalg import energy, log1p
from deepfp_jax.linalg.native import fusing

_FEATURES = 13


class Crowding(NamedTuple):
    lost: Array  # [cell, own, own]: the nats that each stream loses by nulling each other one
    total: Array  # [cell, own, 1]: their sum
    spare: Array  # 1 for the stream of each cell, if any, whose nulls cost most beyond its rate


class Change(NamedTuple):
    features: Array  # [feature, all streams], beginning with those of `of_streams`
    old: Beams  # at full power
    plain: Beams  # the base step's, at full power
    growth: PerCell  # of the log amplitude, by the base step
    crowding: Crowding


class _Seen(NamedTuple):
    """A part of `Observation`."""

    sinr: Array
    weight: Array
    log_snr: Array
    power_worth: Array


def after_solve(seen: Observation, beams: Beams, previous: Beams, solved: Solved) -> Change:
    """`compare`, for a layer's beams, those of the layer before and those of its base step."""
    shape = cells, users, streams = seen.sinr.shape
    own, real = users * streams, fusing.shaped
    crowding = Crowding(real(cells, own, own), real(cells, own, 1), real(*shape))
    like = Change(real(_FEATURES, cells * own), beams, beams, real(cells), crowding)
    part = _Seen(seen.sinr, seen.weight, seen.log_snr, seen.power_worth)
    return fusing.run("compare", compare, (part, beams, previous, solved), like, shape)


def compare(seen: _Seen, beams: Beams, previous: Beams, solved: Solved) -> Change:
    old, plain = updates.fill_power(beams), updates.fill_power(solved.beams)
    before, after = (log_amplitude(updates.cell_power(x)) for x in (beams, solved.beams))
    growth = bounded(after - before, 4)
    moves = of_streams(seen.sinr, old, previous, plain, solved.leverage)
    nulls, crowding = _crowding(seen, solved.hat, solved.leverage)
    more = stacked([arcsinh(growth[:, None, None]), arcsinh(solved.breadth - solved.leverage)])
    return Change(jnp.concatenate([moves, nulls, more]), old, plain, growth, crowding)


def of_streams(sinr: Array, beams: Beams, previous: Beams, plain: Beams, leverage: Array) -> Array:
    """How the base step would change each stream. The first two features are log-amplitudes.

    `leverage` is b (eta I + L)^-1 b^H, and leverage / (1 - leverage) the stream's SINR in the dual
    uplink. At a stationary point that equals the downlink SINR. Their ratio is the change of power
    that water-filling asks for, which the base step takes many iterations to make at high SNR.
    """
    residual = jnp.maximum(1 - leverage, 0) + RESIDUAL_FLOOR
    duality_gap = jnp.log((1 / (1 + sinr) + RESIDUAL_FLOOR) / residual) / 2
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


def _crowding(seen: _Seen, hat: Array, leverage: Array) -> tuple[Array, Crowding]:
    """What a cell's streams cost each other in nulls, which no gradient shows.

    In the dual uplink, without stream k, j's error 1 - hat_jj falls by |hat_jk|^2 / (1 - hat_kk).
    """
    shape = cells, users, streams = leverage.shape
    error = (jnp.maximum(1 - leverage, 0) + RESIDUAL_FLOOR).reshape(cells, -1)
    user = jnp.arange(users * streams) // streams
    both = linalg.matmul(error[..., None], error[:, None]).reshape(cells, -1)
    others = jnp.where(user[:, None] == user, 0, hat).reshape(cells, -1, 1)
    overlap = energy(others, -1) / both  # flat, so that XLA vectorises the logarithm
    lost = -log1p(-jnp.minimum(overlap, 1 - 1e-4)).reshape(hat.shape)
    factors = jnp.stack([jnp.ones_like(error), seen.weight.reshape(cells, -1)], 1)
    total, relief = linalg.matmul(factors, lost).swapaxes(0, 1)  # `lost` is symmetric.
    relief = relief.reshape(shape) + seen.power_worth
    nats = jnp.maximum(-jnp.log(error), 0).reshape(shape)
    spare = best_drop(relief, seen.weight, nats, seen.log_snr, axis=(1, 2))
    columns = [*drop(relief, seen.weight, nats), arcsinh(total).reshape(shape), spare]
    return stacked(columns), Crowding(lost, total[..., None], spare)
