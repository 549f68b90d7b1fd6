"""The augmented Lagrangian method (Hestenes, Powell and Rockafellar), from one start.

For constraints c <= 0 with multipliers m, a round lowers

    -objective + sum (max(0, m + r c)^2 - m^2) / (2 r),

and then sets m to max(0, m + r c). The budgets are constraints like the user's, but every round
begins by scaling the streams down into them, and only those points can become the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.optimising import descent, metric
from deepfp_jax.optimising.signals import Unknowns
from deepfp_jax.optimising.survey import Duals, Found, Survey, Task, survey

_AIMED = 1e-4  # violation
_STEPS_PER_ROUND = 20
_FIRST_STIFFNESS, _MOST_STIFFNESS = 10.0, 1e3
_NEAR = 0.1  # of a step
_SEED = 0.01  # of the objective's size
_HOPELESS = 1e12  # the price of the violations, over the objective's size
_MOST_OVERSPENT = 3  # Far outside the budgets, the objective may outgrow any penalty.


class _State(NamedTuple):
    unknowns: Unknowns
    duals: Duals
    stiffness: Array  # of the penalties, over that of the Lagrangian
    error: Array  # the size of the multipliers' last update
    best: Found
    steps: Array
    is_done: Array


def from_start(task: Task, start: Unknowns, most: Array) -> tuple[Found, Array]:
    """The best point, and the number of steps."""

    def one_round(state: _State) -> _State:
        is_first = state.steps == 0
        here = survey(task, task.signals.within_budgets(state.unknowns), state.duals, is_first)
        found, (multipliers, _, ranges) = here.found, here.duals
        is_done = (found.is_stationary & (found.violation <= _AIMED)) | (state.steps >= most)
        is_done |= jnp.isnan(found.value) | (here.whole > _HOPELESS * here.size)

        penalties = state.stiffness * here.whole / jnp.where(ranges > 0, ranges, 1)
        allowed = jnp.where(is_done, 0, jnp.minimum(_STEPS_PER_ROUND, most - state.steps))
        unknowns, taken = _lowered(here, _seeded(here, is_first), penalties, allowed)
        excess = here.task(task.signals.sent(unknowns))[1]
        updated = jnp.maximum(multipliers + penalties * excess, 0)

        error = ((updated - multipliers) ** 2 / (penalties * state.stiffness * here.whole)).sum()
        is_slow = (error > state.error / 4) & (taken < allowed) & (error > task.tol**2)
        stiffness = jnp.minimum(state.stiffness * jnp.where(is_slow, 2, 1), _MOST_STIFFNESS)
        best = optax.tree.where(found.beats(state.best), found, state.best)
        duals = here.duals._replace(multipliers=updated)
        return _State(unknowns, duals, stiffness, error, best, state.steps + taken, is_done)

    zeros = jnp.zeros_like(jax.eval_shape(lambda x: task(task.signals.sent(x)), start)[1])
    first = _State(
        start,
        Duals(zeros, zeros, zeros),
        stiffness=jnp.array(_FIRST_STIFFNESS),
        error=jnp.array(jnp.inf),
        best=Found.nothing(start),
        steps=jnp.int32(0),
        is_done=jnp.array(False),
    )
    last = lax.while_loop(lambda state: ~state.is_done, one_round, first)
    return last.best, last.steps


def _lowered(
    here: Survey, origin: Unknowns, penalties: Array, most: Array
) -> tuple[Unknowns, Array]:
    """Where the descent on the augmented Lagrangian ends, and its number of steps."""
    task, (multipliers, _, ranges), whole = here.task, here.duals, here.whole
    is_near = (multipliers > 0) | (here.excess > -_NEAR * jnp.sqrt(ranges))
    relaxed = metric.relaxing(here.jacobian * jnp.sqrt(is_near * penalties / whole)[:, None])

    def reached(step: Array) -> Unknowns:
        return optax.tree.add(origin, here.metric.move(relaxed(step)))

    def augmented(step: Array) -> Array:
        value, excess = task(task.signals.sent(reached(step)))
        terms = (jnp.maximum(multipliers + penalties * excess, 0) / whole) ** 2
        total = ((terms - (multipliers / whole) ** 2) * whole / (2 * penalties)).sum()
        total += (here.found.value - value) / whole
        return jnp.where(excess[: task.budgets].max() < _MOST_OVERSPENT, total, jnp.inf)

    step, taken = descent.descend(augmented, here.metric.length, most)
    return reached(step), taken


def _seeded(here: Survey, is_first: Array) -> Unknowns:
    """A stream that is off has no gradient, whatever it could gain."""
    at, length = here.found.unknowns, here.metric.length
    level = _SEED * jnp.minimum(here.remains + here.found.violation**2 + is_first, 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], length)
    seeds = here.metric.move(signs * jnp.sqrt(level / length))

    def seeded(streams: Array, seeds: Array) -> Array:
        is_off = linalg.abs2(streams).sum(-1) < linalg.abs2(seeds).sum(-1)
        return streams + seeds * is_off[..., None]

    return at._replace(beams=seeded(at.beams, seeds.beams), extra=seeded(at.extra, seeds.extra))
