"""Choosing whom to serve: starts from selected streams, and switching streams on and off."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.core import active_streams, greedy_zf, inverses, joint_starts, selection, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import starting, stepping
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.iteration.starting import Chooser, Starts
from deepfp_jax.iteration.stepping import Kept
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import Goal
from deepfp_jax.problem import Problem

WEAK = 0.1  # the amplitude of a stream that is switched on again, but may be off for a reason
_SETTLING_STEPS, _MOMENTUM = 8, 0.75
_FEW_ANTENNAS = 16  # With more, greedy zero forcing takes longer than all the layers.


def is_crowded(problem: Problem, streams: int) -> bool:
    """Whether some streams may have to stay off: there are under two antennas for each."""
    cell, network = problem.solved_sizes, problem.sizes
    crowded = 2 * cell.users * streams > cell.tx
    stations = cell.cells if problem.grid else problem.stations
    crowded |= 2 * network.cells * network.users * streams > stations * network.tx
    return crowded or problem.max_streams is not None


@by_value
def selected(most: int) -> Chooser:
    """The best one or two of the network's choice of streams and, if overloaded, each cell's own.

    The first keeps cells out of each other's way. The second fills every cell, and leaves it to the
    iterations to drop streams and to align interference, which a greedy search cannot foresee.
    """

    def choose(task: Task, beams: Beams) -> Starts:
        network, goal, (_, users, streams, tx) = task.network, task.goal, beams.shape
        found = [selection.beams(network, streams, goal.floored)]
        is_overloaded = users >= 2 * tx or tx < min(users * streams, _FEW_ANTENNAS + 1)
        if is_overloaded or network.max_streams is not None:
            found.append(greedy_zf.precoder(network, streams))
        if network.clusters is not None:
            found = [joint_starts.fill(network, x) for x in found]
        if len(found) > most:
            both = (stepping.first_state(network, goal, lax.stop_gradient(x)).kept for x in found)
            found = [jnp.where(stepping.as_good(goal, *both), found[0], found[1])]
        return starting.listed(*found)

    return choose


@by_value
def on_served_users(solver: Solver) -> Solver:
    """Solves for as many users per cell as it has antennas, among them all that have a beam."""

    def solve(task: Task, beams: Beams) -> Outcome:
        cell, powers = jnp.arange(len(beams))[:, None], linalg.energy(beams, updates.PER_USER)
        users = lax.top_k(lax.stop_gradient(powers), beams.shape[-1])[1]
        few = task.instance.of_users(users)
        network = few.network(task.network.whole and task.network.channels.shape[-3])
        goal = few.goal(task.goal.objective, network)
        task = task._replace(network=network, goal=goal, instance=few, rival=None)
        found = solver(task, beams[cell, users])

        def widened(values: Array) -> Array:
            everyone = jnp.zeros((*beams.shape[:2], *values.shape[2:]), values.dtype)
            return everyone.at[cell, users].set(values, unique_indices=True)

        return found._replace(kept=jax.tree.map(lambda x: widened(x) if x.ndim else x, found.kept))

    return solve


@by_value
def settled(solver: Solver) -> Solver:
    """First takes a few WMMSE steps with momentum, in which the cells adapt to each other.

    Without them the learned layers drop streams that would have been worth keeping.
    """

    def solve(task: Task, beams: Beams) -> Outcome:
        network, first = task.network, stepping.first_state(task.network, task.goal, beams)

        def step(_: int, pair: tuple[Beams, Beams]) -> tuple[Beams, Beams]:
            ahead = updates.scale_power(pair[0] + _MOMENTUM * (pair[0] - pair[1]))
            return inverses.exact_update(network, updates.receive(network, ahead)), pair[0]

        beams = first.point.beams
        if len(beams) > 1 and network.clusters is None and task.goal.min_rate is None:
            beams = lax.fori_loop(0, _SETTLING_STEPS, step, (beams, beams))[0]
        return solver(task._replace(rival=first.kept), beams)

    return solve


@by_value
def reseeded(start: str, amplitude: float, solver: Solver) -> Solver:
    """Streams that are off begin with their beam in `start`. The beams as given stay the rival."""

    def solve(task: Task, beams: Beams) -> Outcome:
        seeds = amplitude * starting.named(start, task, beams.shape[2])
        task = task._replace(rival=stepping.first_state(task.network, task.goal, beams).kept)
        return solver(task, active_streams.reseeded(task.network, beams, seeds, task.goal.owed))

    return solve


@by_value
def pruned(solver: Solver) -> Solver:
    """Streams that carry next to nothing end at exactly zero."""

    def solve(task: Task, beams: Beams) -> Outcome:
        found = solver(task, beams)
        kept, trace = _without_idle_streams(task.network, task.goal, found.kept), found.trace
        if trace is not None:
            rises = task.goal.is_plain and task.network.whole is None
            earlier = jnp.minimum(trace, kept.wsr) if rises else trace
            trace = jnp.where(trace == trace[-1], kept.wsr, earlier)
        return found._replace(kept=kept, trace=trace)

    return solve


def _without_idle_streams(network: Network, goal: Goal, kept: Kept) -> Kept:
    idle = active_streams.idle(network, kept.sinr, goal.owed) & (kept.beams != 0).any(-1)
    beams = jnp.where(idle[..., None], 0, kept.beams)
    if network.whole is not None:  # It is scored on all links in any case.
        return stepping.on_all_links(network, kept._replace(beams=beams))

    def rescored() -> Kept:
        new = stepping.answer(network, updates.receive(network, beams))
        return stepping.either(idle.any() & jnp.isfinite(new.wsr), new, kept)

    return lax.cond(anywhere(idle.any()), rescored, lambda: kept)
