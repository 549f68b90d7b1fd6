"""A `lax.cond` that skips its unused branch under `vmap` too."""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Under `vmap`, whether `flag` holds for any member of the batch. Outside, `flag` itself.

    With a condition that differs between members, `lax.cond` would run both branches.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False
