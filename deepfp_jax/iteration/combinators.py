"""Functions that make solvers from solvers."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax.algorithms.base import Fallback
from deepfp_jax.core import thinning
from deepfp_jax.core.updates import Beams
from deepfp_jax.iteration import starting, stepping
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.iteration.starting import Chooser, Starts
from deepfp_jax.iteration.stepping import Kept
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import score

_SAME_VALUE = 0.003


@by_value
def best_of(*attempts: tuple[Solver, Chooser]) -> Solver:
    """Runs each solver from the starts beside it, and keeps the best outcome.

    The runs of the first solver share one compiled loop. Those of any other go side by side.
    """

    def solve(task: Task, beams: Beams) -> Outcome:
        first, chosen = attempts[0][0], [(x, choose(task, beams)) for x, choose in attempts]
        own = [starts for solver, starts in chosen if solver == first and starts.length]
        best = _in_turn(first, task, beams, own)
        for solver, starts in (x for x in chosen if x[0] != first):
            each = jnp.stack([starts.beams(n) for n in range(starts.length)])
            found = jax.vmap(functools.partial(solver, task))(each)
            for n in range(starts.length):
                one = jax.tree.map(operator.itemgetter(n), found)
                best = _better(task, best, one, any(x.are_extra for x in own))
        return best

    return solve


def _in_turn(solver: Solver, task: Task, like: Beams, kinds: list[Starts]) -> Outcome:
    if (lengths := [starts.length for starts in kinds]) == [1]:
        return solver(task, kinds[0].beams(0))

    def attempt(best: Outcome, each: tuple) -> tuple[Outcome, None]:
        kind, number, is_extra = each
        new = solver(task, lax.switch(kind, [starts.beams for starts in kinds], number))
        return stepping.either(kind + number == 0, new, _better(task, best, new, is_extra)), None

    numbers = np.concatenate([np.arange(n, dtype=np.int32) for n in lengths])
    are_extra = np.repeat([starts.are_extra for starts in kinds], lengths)
    each = (np.repeat(np.arange(len(kinds), dtype=np.int32), lengths), numbers, are_extra)
    return lax.scan(attempt, _blank(task, like), each)[0]


def _better(task: Task, old: Outcome, new: Outcome, is_extra: Array | bool) -> Outcome:
    """Unless a run is extra, the trace is the higher of the two after each iteration."""
    found = stepping.either(stepping.as_good(task.goal, old.kept, new.kept) | new.broken, old, new)
    # A run that got there late is not short, if the other has converged to the same value.
    first, second = (score(task.goal, x.kept.rates).utility for x in (old, new))
    is_confirmed = (old.converged | new.converged) & (abs(first - second) <= _SAME_VALUE * first)
    found = found._replace(
        is_short=found.is_short & ~is_confirmed, postponed=old.postponed | new.postponed
    )
    both = found._replace(trace=jax.tree.map(jnp.maximum, old.trace, new.trace))
    return stepping.either(is_extra | new.broken, found, both) if task.goal.is_plain else found


def _blank(task: Task, beams: Beams) -> Outcome:
    """An outcome of zeros, which spares the loop over starts a trace for its shapes."""
    real, no = functools.partial(jnp.zeros, dtype=beams.real.dtype), jnp.bool_(False)
    kept = Kept(jnp.zeros_like(beams), real(beams.shape[:2]), real(()), real(beams.shape[:3]))
    return Outcome(kept, jnp.int32(0), no, no, real(task.trace) if task.trace else None)


@by_value
def then(first: Solver, second: Solver, when: Callable[[Task, Outcome], Array | bool]) -> Solver:
    """`second` goes on from the answer of `first`, as a part of its last iteration."""

    def solve(task: Task, beams: Beams) -> Outcome:
        old = first(task, beams)
        old = old._replace(kept=stepping.on_all_links(task.network, old.kept))
        needed = when(task, old)

        def improved() -> Outcome:
            new = second(task._replace(trace=0, rival=None), old.kept.beams)
            trace = None if old.trace is None else old.trace.at[-1].set(new.kept.wsr)
            better = old._replace(kept=new.kept, converged=new.converged, trace=trace)
            found = stepping.either(stepping.as_good(task.goal, old.kept, new.kept), old, better)
            found = found._replace(
                infeasible=new.infeasible,
                unfinished=new.unfinished,
                needs_double=new.needs_double,
                hands_over=True,
            )
            return stepping.either(jnp.asarray(needed), found, old)

        return improved() if needed is True else lax.cond(anywhere(needed), improved, lambda: old)

    return solve


@by_value
def starting_from(start: str, solver: Solver) -> Solver:
    return lambda task, beams: solver(task, starting.named(start, task, beams.shape[2]))


@by_value
def beating(rival: Fallback, solver: Solver) -> Solver:
    """The rival's beams, if it gives any, are the answer unless an iterate beats them."""

    def solve(task: Task, beams: Beams) -> Outcome:
        if (other := rival(task.network, beams.shape[2])) is not None:
            task = task._replace(rival=stepping.first_state(task.network, task.goal, other).kept)
        return solver(task, beams)

    return solve


@by_value
def on_dense_network(solver: Solver) -> Solver:
    return lambda task, beams: solver(task._replace(network=thinning.dense(task.network)), beams)


@by_value
def to_convergence(solver: Solver) -> Solver:
    """Stopping short is then a failure, and a reason to try again in double precision."""

    def solve(task: Task, beams: Beams) -> Outcome:
        found = solver(task, beams)
        return found._replace(unfinished=~found.converged)

    return solve
