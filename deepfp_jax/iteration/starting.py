"""Where runs begin: a method's usual start, and the further ones of `solve(starts=...)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.core import joint_starts, multicell_rzf, starts, updates
from deepfp_jax.core.updates import Beams
from deepfp_jax.iteration.solver import Task, by_value
from deepfp_jax.solution import Values


class Starts(NamedTuple):
    length: int
    beams: Callable[[Any], Beams]  # of the start with this number
    are_extra: bool = False  # They are the user's `starts`, and not a part of the method.


Chooser = Callable[[Task, Beams], Starts]  # from the usual start


def listed(*beams: Beams) -> Starts:
    return Starts(len(beams), lambda n: jnp.stack(beams)[n] if beams[1:] else beams[0])


def usual(task: Task, beams: Beams) -> Starts:
    return listed(beams)


def named(start: str, task: Task, streams: int, attempt: "Values | None" = None) -> Beams:
    """The beams of `start`: "given", "random", or a key of `starts.FROM_CHANNELS`."""
    network, instance, is_joint = task.network, task.instance, task.network.clusters is not None
    if start == "given":
        beams = instance.given(network)
        return beams if is_joint else updates.scale_power(beams)
    if start == "random":
        draw = jax.random.fold_in(_key_of(task, attempt), jnp.asarray(instance.start))
        beams = starts.random(network, streams, draw, _present(task))
        return joint_starts.fill(network, beams) if is_joint else beams
    return (joint_starts if is_joint else starts).FROM_CHANNELS[start](network, streams)


def favouring(task: Task, beams: Beams, attempt: Values) -> Beams:
    return starts.favouring(task.network, beams, _key_of(task, attempt), _present(task))


@by_value
def further(count: int, start: str) -> Chooser:
    """Each favours some users, or every second one aligns interference if it can."""

    def aligned(task: Task, beams: Beams, attempt: Array) -> Beams:
        beam_key, order_key = jax.random.split(_key_of(task, attempt))
        drawn = starts.random(task.network, beams.shape[2], beam_key, _present(task))
        luck = starts.luck(order_key, beams.shape[:2], _present(task))
        return multicell_rzf.aligned(task.network, drawn, luck)

    def varied(task: Task, beams: Beams, attempt: Array) -> Beams:
        cells, _, _, rx, tx = task.network.channels.shape
        if start == "random":
            beams = named(start, task, beams.shape[2], attempt)
        if min(cells, rx, tx) == 1:
            return favouring(task, beams, attempt)
        return lax.cond(
            attempt % 2 == 1,
            lambda: aligned(task, beams, attempt),
            lambda: favouring(task, beams, attempt),
        )

    return lambda task, beams: Starts(count, lambda n: varied(task, beams, n + 1), True)


def _key_of(task: Task, attempt: "Values | None") -> Any:
    """Attempt 0 has the user's key. Each key is the same for all problems of a batch."""
    data = jnp.asarray(task.shared.key)
    if attempt is not None:  # JAX's check for reused keys cannot follow a choice between keys.
        own = jax.random.fold_in(jax.random.wrap_key_data(data), attempt)
        data = jnp.where(attempt > 0, jax.random.key_data(own), data)
    return jax.random.wrap_key_data(data)


def _present(task: Task) -> Array | None:
    return jax.tree.map(jnp.asarray, task.instance.present)
