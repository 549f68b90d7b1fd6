"""Conditions over all members of a `vmap`, so that a branch or a loop can be skipped there too."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def anywhere(flag: ArrayLike) -> Array:
    """Under `vmap`, whether `flag` holds for any member of the batch. Outside, `flag` itself.

    With a condition that differs between members, `lax.cond` would run both branches.
    """
    return share(flag) > 0


def share(flag: ArrayLike) -> Array:
    """Under `vmap`, the share of the batch for which `flag` holds. Outside, 0 or 1."""
    return _mean(jnp.asarray(flag, jnp.float32))


@jax.custom_batching.custom_vmap
def _mean(value: Array) -> Array:
    return value


@_mean.def_vmap
def _mean_of_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _mean(values.mean()), False
