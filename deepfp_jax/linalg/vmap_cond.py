"""Branches that stay branches under `vmap`."""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Under `vmap`, whether it holds for any member; `lax.cond` would else run both branches."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False
