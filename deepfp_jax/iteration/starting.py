"""Where each run of a method begins: its usual start, the selected streams, and further starts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.core import (
    greedy_zf,
    inverses,
    joint_starts,
    multicell_rzf,
    selection,
    starts,
    updates,
)
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import stepping
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.objectives.base import Goal
from deepfp_jax.solution import Values

_SETTLING_STEPS, _MOMENTUM = 8, 0.75
_FEW_ANTENNAS = 16  # With more, greedy zero forcing takes longer than all the layers.


def usual(start: str, streams: int, network: Network, instance: Instance, key: Any) -> Beams:
    """The beams of `start`: "given", "random", or a key of `starts.FROM_CHANNELS`."""
    is_joint = network.clusters is not None
    if start == "given":
        beams = instance.given(network)
        return beams if is_joint else updates.scale_power(beams)
    if start == "random":
        draw = jax.random.fold_in(key, instance.start)
        beams = starts.random(network, streams, draw, instance.present)
        return joint_starts.fill(network, beams) if is_joint else beams
    return (joint_starts if is_joint else starts).FROM_CHANNELS[start](network, streams)


def selected(network: Network, goal: Goal, streams: int) -> list[Beams]:
    """Beams for the network's choice of streams and, if overloaded, for each cell's own.

    The first keeps cells out of each other's way. The second fills every cell, and leaves it to the
    iterations to drop streams and to align interference, which a greedy search cannot foresee.
    """
    found = [selection.beams(network, streams, goal.floored)]
    _, users, _, tx = found[0].shape
    if users >= 2 * tx or tx < min(users * streams, _FEW_ANTENNAS + 1):
        found.append(greedy_zf.precoder(network, streams))
    return found if network.clusters is None else [joint_starts.fill(network, x) for x in found]


def better(network: Network, goal: Goal, both: list[Beams]) -> Beams:
    """Of one or two starts, the one that meets the goal better."""
    if len(both) == 1:
        return both[0]
    first, second = (stepping.first_state(network, goal, lax.stop_gradient(x)).kept for x in both)
    return jnp.where(stepping.as_good(goal, first, second), both[0], both[1])


def settled(network: Network, goal: Goal, beams: Beams) -> Beams:
    """The beams after a few WMMSE steps with momentum, in which cells adapt to each other.

    Without them the learned layers drop streams that would have been worth keeping.
    """
    if len(beams) == 1 or network.clusters is not None or goal.min_rate is not None:
        return beams

    def step(_: int, pair: tuple[Beams, Beams]) -> tuple[Beams, Beams]:
        ahead = updates.scale_power(pair[0] + _MOMENTUM * (pair[0] - pair[1]))
        return inverses.exact_update(network, updates.receive(network, ahead)), pair[0]

    return lax.fori_loop(0, _SETTLING_STEPS, step, (beams, beams))[0]


def key_of(data: "Values | None", attempt: "Values | None") -> Any:
    """Attempt 0 has the user's key. Each key is the same for all problems of a batch."""
    if data is None:
        return None
    data = jnp.asarray(data)
    if attempt is not None:  # JAX's check for reused keys cannot follow a choice between keys.
        own = jax.random.fold_in(jax.random.wrap_key_data(data), attempt)
        data = jnp.where(attempt > 0, jax.random.key_data(own), data)
    return jax.random.wrap_key_data(data)


def varied(
    network: Network, beams: Beams, data: "Values | None", attempt: Array, present: Array | None
) -> Beams:
    """A further start. It favours some users, or every second one aligns interference if it can."""
    cells, _, _, rx, tx = network.channels.shape

    def favouring() -> Beams:
        return starts.favouring(network, beams, key_of(data, attempt), present)

    def aligned() -> Beams:
        beam_key, order_key = jax.random.split(key_of(data, attempt))
        drawn = starts.random(network, beams.shape[2], beam_key, present)
        luck = starts.luck(order_key, beams.shape[:2], present)
        return multicell_rzf.aligned(network, drawn, luck)

    if min(cells, rx, tx) == 1:
        return favouring()
    return lax.cond(attempt % 2 == 1, aligned, favouring)
