"""The loop that takes steps from one start. It is the solver from which all others are made."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.algorithms.base import Architecture, Init, Learned, Params, Step
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import loops, packing, stepping
from deepfp_jax.iteration.solver import Outcome, Task
from deepfp_jax.iteration.stepping import State
from deepfp_jax.solution import Values

Record = TypeVar("Record")
USUAL_TOL = 1e-4


class Stage(NamedTuple):
    step: Step  # with a layer's parameters in front
    init: Init
    length: int
    layer: Callable[[Params | None, Any], Params | None] = lambda params, steps: None  # by number


@dataclasses.dataclass(frozen=True)
class Loop:
    stages: tuple[Stage, ...] = ()
    keeps_best: bool = False
    has_converged: Callable[[Network, "Values | float", State], Array] = stepping.has_converged

    def __call__(self, task: Task, beams: Beams) -> Outcome:
        return self.ending(task, beams)[0]

    def ending(self, task: Task, beams: Beams) -> tuple[Outcome, State]:
        def rate(state: State) -> Array | None:
            return stepping.on_all_links(task.network, state.kept).wsr if task.trace else None

        state, trace = self.recorded(task, beams, rate)
        converged = state.converged
        if task.shared.tol is None:  # Judged once, at no cost to the steps.
            converged = self.has_converged(task.network, USUAL_TOL, state)
        return Outcome(state.kept, state.iterations, converged, state.broken, trace), state

    def recorded(
        self, task: Task, beams: Beams, record: Callable[[State], Record]
    ) -> tuple[State, Record]:
        """The last state, and a record of the first and of each later one."""
        network, goal, tol, done = task.network, task.goal, task.shared.tol, 0
        stop = None if tol is None else functools.partial(self.has_converged, network, tol)
        state = first_state(task, beams)
        parts = [jax.tree.map(lambda x: x[None], record(state))]
        for step, init, length, layer in self.stages:
            if self.keeps_best and done:
                point = updates.receive(network, state.kept.beams)
                state = state._replace(point=point, wsr=state.kept.wsr)
            memory, done = (
                init(stepping.reweighted(network, state, goal), state.point),
                done + length,
            )
            advance = functools.partial(
                stepping.advance, network, goal, step, self.keeps_best, stop
            )
            running = stop and functools.partial(stepping.is_running, done)
            state, used = state._replace(memory=memory), layer(task.shared.params, slice(length))
            state, part = loops.repeat(
                advance, running, record, state, used, length, task.recomputes
            )
            parts.append(part)
        return state, jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


def first_state(task: Task, beams: Beams) -> State:
    """At these beams. Its answer is the task's rival, if that is better."""
    state = stepping.first_state(task.network, task.goal, beams)
    if task.rival is None:
        return state
    ahead = stepping.as_good(task.goal, state.kept, task.rival)
    return state._replace(kept=stepping.either(ahead, state.kept, task.rival))


def steps(step: Step, init: Init, count: int) -> Loop:
    return Loop((Stage(lambda _, *rest: step(*rest), init, count),))


def layers(learned: Learned, architecture: Architecture, count: int) -> Loop:
    """Past the model's depth, the later half of its layers are applied again."""
    depth = architecture.layers
    order = np.append(np.arange(depth), np.resize(np.arange(depth // 2, depth), count))

    def used(params: Params | None, steps: Any) -> Params:
        chosen = steps if count <= depth else jnp.asarray(order)[steps]  # A gather would copy.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], params)

    def apply(layer: Params, *rest: Any) -> Any:
        return learned.layer(architecture).apply({"params": packing.unpacked(layer)}, *rest)

    return Loop((Stage(apply, learned.memory(architecture), count, used),))


def chain(*parts: Loop) -> Loop:
    """The steps of each loop in turn."""
    return Loop(tuple(stage for part in parts for stage in part.stages if stage.length))


def keep_best(loop: Loop) -> Loop:
    """Its answer is the best iterate in place of the last, and each stage goes on from that."""
    return dataclasses.replace(loop, keeps_best=True)
