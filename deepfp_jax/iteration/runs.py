"""Several runs on one problem, of which the best counts. A run may be on some users alone."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import stepping
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.iteration.stepping import Kept
from deepfp_jax.objectives.base import Goal, Objective


class Outcome(NamedTuple):
    """What one run ends with."""

    kept: Kept
    iterations: Array
    converged: Array
    broken: Array
    trace: Array | None
    infeasible: Array | None = None  # It is proved that no beams meet the floors.


def better(goal: Goal, first: Outcome, second: Outcome, side_by_side: Any) -> Outcome:
    """The second, if it beats the first. Of runs `side_by_side`, the trace is the higher one."""
    keep = stepping.as_good(goal, first.kept, second.kept) | second.broken
    found = stepping.either(keep, first, second)
    if found.trace is None or not goal.is_plain:
        return found
    both = jnp.maximum(cast(Array, first.trace), cast(Array, second.trace))
    return found._replace(trace=jnp.where(side_by_side & ~second.broken, both, found.trace))


def best_of(
    goal: Goal, run: Callable[[Any], Outcome], attempts: list[int], like: Outcome
) -> Outcome:
    """The best outcome of these attempts, which share one compiled loop. The first is number 0."""
    if len(attempts) == 1:
        return run(None)

    def attempt(best: Outcome, number: Array) -> tuple[Outcome, None]:
        new = run(number)
        return stepping.either(number == 0, new, better(goal, best, new, number < 0)), None

    return lax.scan(attempt, like, jnp.array(attempts, jnp.int32))[0]


def on_served_users(
    run: Callable[[Network, Goal, Beams], Outcome],
    instance: Instance,
    objective: Objective,
    links: int | None,
    beams: Beams,
) -> Outcome:
    """Runs on as many users per cell as it has antennas, among them all that have a beam."""
    cell = jnp.arange(len(beams))[:, None]
    users = lax.top_k(lax.stop_gradient(linalg.energy(beams, updates.PER_USER)), beams.shape[-1])[1]
    few = instance.of_users(users)
    network = few.network(links)
    found = run(network, few.goal(objective, network), beams[cell, users])

    def widened(values: Array) -> Array:
        everyone = jnp.zeros((*beams.shape[:2], *values.shape[2:]), values.dtype)
        return everyone.at[cell, users].set(values, unique_indices=True)

    return found._replace(kept=jax.tree.map(lambda x: widened(x) if x.ndim else x, found.kept))
