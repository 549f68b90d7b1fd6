"""A layer's new beams, from its base step and the network's corrections.

On a CPU, `native/mix.h` stands in for `mix`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.deepfp_plus.features import bounded, log_amplitude, pool
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, PerCell
from deepfp_jax.linalg import scaled
from deepfp_jax.linalg.native import fusing

_FIRST_DROP = 4.0  # in log amplitude, before training
_LOWEST_LEVEL = -10.0  # a cell's log amplitude


class Parts(NamedTuple):
    """Those without a comment are the ones of `Change`, `Crowding`, `Observation` and `Memory`."""

    corrections: Array  # [11, cell, user, stream]
    changes: Array  # the features of `Change`
    old: Beams
    plain: Beams
    previous: Beams
    growth: PerCell
    used: PerCell  # of the budget or the tightest limit, before this layer
    weight: Array
    activity: Array
    handicap: Array
    spare: Array | None  # None where no stream may be dropped
    most_harmful: Array


def mixed(parts: Parts, fills: bool) -> tuple[Beams, PerCell]:
    """`mix`, by its kernel where that can run."""
    like, sizes = (parts.old, parts.growth), (*parts.weight.shape, fills)
    return fusing.run("mix", mix, (parts,), like, sizes, fills=fills)


def mix(parts: Parts, fills: bool) -> tuple[Beams, PerCell]:
    """The new beams, and the amplitude that each cell is to send. With `fills` they have it."""
    gain, per_gap, per_growth, relax, momentum, rise, rise_per_growth = parts.corrections[:7]
    gap, grown = parts.changes[:2].reshape(2, *gain.shape)
    if parts.spare is not None:
        per_spare, per_harmful = parts.corrections[9:]
        gain += (per_spare - _FIRST_DROP) * parts.spare + 2 * per_harmful * parts.most_harmful
    gain += per_gap * gap + per_growth * grown
    gain = jnp.where(parts.weight > 0, parts.handicap * jnp.exp(bounded(gain, 4)), 0)
    beams = (
        parts.plain
        + scaled(linalg.minus(parts.plain, parts.old), bounded(relax, 3)[..., None])
        + scaled(linalg.minus(parts.old, parts.previous), bounded(momentum, 2)[..., None])
    )
    beams = scaled(beams, gain[..., None])
    level = log_amplitude(parts.used) + log_amplitude(updates.cell_power(beams))
    level += pool(parts.activity, rise) + pool(parts.activity, rise_per_growth) * parts.growth
    amplitude = jnp.exp(jnp.clip(level, _LOWEST_LEVEL, 0))
    if fills:
        beams = scaled(updates.fill_power(beams), amplitude[:, None, None, None])
    return beams, amplitude
