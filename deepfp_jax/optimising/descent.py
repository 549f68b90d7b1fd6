"""L-BFGS from the origin, with one evaluation in each pass of one loop.

The directions are optax's. Its line searches have a loop of their own, in which problems that run
side by side would wait for each other at every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

_MEMORY = 8
_ARMIJO = 1e-4
_LONGEST_STEP = 2.0
_REDUCTION = 0.01  # of the squared gradient


class _State(NamedTuple):
    at: Array
    value: Array
    gradient: Array
    step: Array  # the next to try
    memory: Any
    enough: Array  # a squared gradient
    evaluations: Array


def descend(function: Callable[[Array], Array], length: int, most: Array) -> tuple[Array, Array]:
    """The lowest point in up to `most` evaluations, and their number. The curvature is about 1."""
    lbfgs, zero = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False), jnp.zeros(length)

    def attempt(state: _State) -> _State:
        trial = state.at + state.step
        value, gradient = jax.value_and_grad(function)(trial)
        slope, squared = state.gradient @ state.step, gradient @ gradient
        is_lower = (value <= state.value + _ARMIJO * slope) & jnp.isfinite(value + squared)

        # A pair without positive curvature would spoil the memory. It calls for a longer step.
        is_convex = (gradient @ state.step > slope) | (state.evaluations == 0)
        forgetful = state.memory._replace(params=trial, updates=gradient)
        direction, memory = lbfgs.update(
            gradient, optax.tree.where(is_convex, state.memory, forgetful), trial
        )
        size = jnp.linalg.norm(direction)
        wanted = jnp.where(is_convex, size, jnp.maximum(size, 3 * jnp.linalg.norm(state.step)))
        step = -direction * jnp.minimum(wanted, _LONGEST_STEP) / jnp.maximum(size, 1e-300)
        goal = jnp.where(state.evaluations == 0, _REDUCTION * squared, state.enough)
        taken = _State(trial, value, gradient, step, memory, goal, state.evaluations)

        parabola = jnp.nan_to_num(-slope / (2 * (value - state.value - slope)))
        refused = state._replace(step=state.step * jnp.clip(parabola, 0.1, 0.5))
        return optax.tree.where(is_lower, taken, refused)._replace(
            evaluations=state.evaluations + 1
        )

    def goes_on(state: _State) -> Array:
        is_steep = (state.gradient @ state.gradient > state.enough) | (state.evaluations < 3)
        return is_steep & (state.evaluations < most)

    inf = jnp.array(jnp.inf)
    first = _State(zero, inf, zero, zero, lbfgs.init(zero), inf, jnp.int32(0))
    last = lax.while_loop(goes_on, attempt, first)
    return last.at, last.evaluations
