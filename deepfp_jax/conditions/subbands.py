"""Subbands: several subcarriers share their beamformers, and a user's rate is its mean over them.

Each user counts as one receiver per subcarrier, with its share of the user's weight. The paper's
equations then hold as they stand: Y and Gamma per receiver, a row of B for each, and Lambda summed.
`shares` is `[subcarrier]`: 1 / length, and zero on the padding of a short subband.
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax.linalg import contract, scaled

_WORTH_A_KERNEL = 32  # values per receiver


def as_receivers(channels: Array, shares: Array | None) -> Array:
    """Makes each user one receiver per subcarrier, from channels `[subcarrier, cell, user]`."""
    if shares is None:
        return channels
    return jnp.moveaxis(channels, 0, 2).reshape(channels.shape[1], -1, *channels.shape[3:])


def repeated(values: Array, shares: Array | None) -> Array:
    """Repeats each user's value for its subcarriers: `[cell, user]` to `[cell, receiver]`."""
    return values if shares is None else jnp.repeat(values, len(shares), axis=1)


def shared_out(weights: Array, shares: Array | None) -> Array:
    """Gives each receiver its user's weight times its subcarrier's share."""
    return weights if shares is None else (weights[..., None] * shares).reshape(len(weights), -1)


def total(values: Array, shares: Array | None) -> Array:
    """Sums over each user's subcarriers: `[cell, receiver, ...]` to `[cell, user, ...]`."""
    return values if shares is None else _by_user(values, shares).sum(2)


def mean(values: Array, shares: Array | None) -> Array:
    """Averages over each user's subcarriers: `[cell, receiver, ...]` to `[cell, user, ...]`."""
    if shares is None:
        return values
    each = _by_user(values, shares)
    if values[0, 0].size < _WORTH_A_KERNEL:
        return (each * shares.reshape(-1, *(1,) * (values.ndim - 2))).sum(2)
    found = contract("k, k n -> n", shares, each.reshape(*each.shape[:3], -1))
    return found.reshape(*each.shape[:2], *values.shape[2:])


def stacked(channels: Array, shares: Array | None) -> Array:
    """Stacks each user's channels into a tall matrix, whose H^H H is the subband's mean."""
    if shares is None:
        return channels
    tall = scaled(_by_user(channels, shares), jnp.sqrt(shares)[:, None, None])
    return tall.reshape(*tall.shape[:2], -1, tall.shape[-1])


def _by_user(values: Array, shares: Array) -> Array:
    return values.reshape(len(values), -1, len(shares), *values.shape[2:])
