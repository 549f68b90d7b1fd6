"""A loop that watches its own progress, and stops when little gain remains.

It has no reverse derivative. It keeps the best iterate, as `driver.keep_best` does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.iteration import driver, stepping
from deepfp_jax.iteration.driver import Stage
from deepfp_jax.iteration.solver import Outcome, Task
from deepfp_jax.iteration.stepping import State
from deepfp_jax.linalg.vmap_cond import share
from deepfp_jax.objectives.base import score
from deepfp_jax.objectives.logs import or_one

# From validation draws of `benchmarks.kinds`, where a wide range around them did as well.
_MEMORY = 0.35  # of the earlier change, since a step may change nothing by chance
_QUICK_STEPS = 4  # A run that takes more converges slowly, so later steps count twice.
_SHARE_OF_WEIGHT_GAP = 0.1  # An error in the weights costs far less than its size.
_WELL_SHORT = 0.03


class Progress(NamedTuple):
    """Values are the objective's."""

    value: Array
    change: Array  # by the last steps
    best: Array  # of the start and the iterates
    halfway: Array  # that of the answer, after half of the most steps
    remaining: Array  # an estimate, as a share of `best`


Gap = Callable[[Network, State], Array]


def run(
    stage: Stage,
    tol: float,
    task: Task,
    beams: Beams,
    gap: Gap | None = None,
    least: int = 0,
    counts_swings: bool = True,
    at_start: Callable[[Network, Point], Array] | None = None,
) -> tuple[Outcome, Array]:
    """The outcome, and the share that remains. A method's own `gap` replaces our estimate of it.

    With `at_start`, which estimates that share too, a run may take no step at all.

    A run is well short if it used all its steps, and the later half of them still gained much. For
    an error that falls like 1 / steps, as much again remains.

    While a goal moves the weights, swings below the best value show that those have not settled.
    Counting them as progress finds more of the hard problems, and takes some easy ones for hard.
    With fixed weights a swing is only a trial, such as of a weak user's power.
    """
    network, goal, state = task.network, task.goal, driver.first_state(task, beams)
    state = state._replace(
        memory=stage.init(stepping.reweighted(network, state, goal), state.point)
    )
    value = _value(task, state)
    remaining = (at_start(network, state.point) if at_start else 1) + 0 * value
    progress = Progress(value, jnp.full_like(value, jnp.inf), value, value, remaining)

    def is_running(state: State, progress: Progress) -> Array:
        return ((progress.remaining > tol) | (state.iterations < least)) & ~state.broken

    def step(now: tuple[Array, State, Progress]) -> tuple[Array, State, Progress]:
        done, old, progress = now
        layer = stage.layer(task.shared.params, done)
        new = stepping.advance(network, goal, stage.step, True, None, old, layer)
        moved = _watched(task, new, progress, stage.length, counts_swings)
        moved = moved._replace(remaining=gap(network, new)) if gap else moved
        # Under `vmap` a problem that has stopped runs on, but its answer stays as it was.
        ends = ((x.kept, x.iterations, x.broken, y) for x, y in ((new, moved), (old, progress)))
        kept, iterations, broken, progress = stepping.either(is_running(old, progress), *ends)
        return done + 1, new._replace(kept=kept, iterations=iterations, broken=broken), progress

    stragglers = 0 if task.shared.stragglers is None else task.shared.stragglers
    done, state, progress = lax.while_loop(
        lambda now: (share(is_running(*now[1:])) > stragglers) & (now[0] < stage.length),
        step,
        (jnp.int32(0), state, progress),
    )
    converged, value = progress.remaining <= tol, score(goal, state.kept.rates).utility
    is_short = ~converged & (value - progress.halfway > _WELL_SHORT * value)
    found = Outcome(state.kept, state.iterations, converged, state.broken, None, is_short=is_short)
    postponed = is_running(state, progress) & (done < stage.length)
    return found._replace(postponed=postponed), progress.remaining


def _watched(task: Task, state: State, last: Progress, most: int, counts_swings: bool) -> Progress:
    """The gain that remains is about the last change times the steps so far.

    Steps that stay below their best have not settled either, and nor have the weights of a goal.
    """
    value, steps = _value(task, state), state.iterations
    move, best = abs(value - last.value), jnp.maximum(value, last.best)
    change = move if counts_swings and state.controller is not None else best - last.best
    recent = jnp.maximum(change, _MEMORY * last.change)
    horizon = jnp.maximum(steps, 2 * steps - _QUICK_STEPS).astype(value.dtype)
    remaining = (jnp.maximum(horizon * recent, move) + best - value) / or_one(best)
    change = jnp.where(steps > 2, recent, change)  # The first step's leap is soon forgotten.
    if state.controller is not None:
        remaining = jnp.maximum(remaining, _SHARE_OF_WEIGHT_GAP * state.controller.gap)
    answer = score(task.goal, state.kept.rates).utility
    halfway = jnp.where(2 * steps <= most, answer, last.halfway)
    return Progress(value, change, best, halfway, remaining)


def _value(task: Task, state: State) -> Array:
    return score(task.goal, updates.user_rates(task.network, state.point)).utility
