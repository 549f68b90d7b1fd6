"""A loop that stops early and can still be differentiated, forwards and in reverse.

`lax.while_loop` has no reverse derivative, and one `lax.scan` that skips costs its whole length.
Nested scans skip whole blocks at once, so time and memory follow the steps that ran.
"""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms.base import Params
from deepfp_jax.linalg.vmap_cond import anywhere

State = TypeVar("State")
Record = TypeVar("Record")
_LONGEST_SCAN = 64


def repeat(
    advance: Callable[[State, Params | None], State],
    running: Callable[[State], Array] | None,
    record: Callable[[State], Record],
    state: State,
    layers: Params | None,
    count: int,
    recomputes: bool = False,
) -> tuple[State, Record]:
    """The last state, and a record after each of `count` steps, taken or skipped.

    `running`, if given, must turn false by itself after `count` steps.
    """

    advance = jax.checkpoint(advance, prevent_cse=False) if recomputes else advance

    def skipped(state: State, _: Params | None) -> State:
        return state

    def if_running(state: State, layer: Params | None) -> State:
        return lax.cond(cast(Callable, running)(state), advance, skipped, state, layer)

    def step(state: State, layer: Params | None) -> tuple[State, Record]:
        if running is None:
            state = advance(state, layer)
        else:
            # Under `vmap` the inner `cond` runs both branches, until the outer one ends that.
            state = lax.cond(anywhere(running(state)), if_running, skipped, state, layer)
        return state, record(state)

    if running is None or layers is not None or count <= _LONGEST_SCAN:
        return lax.scan(step, state, layers, length=count)
    depth = math.ceil(math.log(count, _LONGEST_SCAN))
    width = math.floor(count ** (1 / depth)) + 1

    def block(state: State, level: int) -> tuple[State, Record]:
        """`width ** level` steps."""
        if level == 1:
            return lax.scan(step, state, length=width)

        def skip(state: State) -> tuple[State, Record]:
            return state, jax.tree.map(
                lambda x: jnp.broadcast_to(x, (width ** (level - 1), *x.shape)), record(state)
            )

        def part(state: State, _: None) -> tuple[State, Record]:
            return lax.cond(anywhere(running(state)), lambda s: block(s, level - 1), skip, state)

        state, records = lax.scan(jax.checkpoint(part, prevent_cse=False), state, length=width)
        return state, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), records)

    state, records = block(state, depth)
    return state, jax.tree.map(lambda x: x[:count], records)
