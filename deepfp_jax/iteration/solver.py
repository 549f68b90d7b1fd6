"""What a solver is: a function from a task and starting beams to an outcome."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from jax import Array

from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.stepping import Kept
from deepfp_jax.objectives.base import Goal

Maker = TypeVar("Maker", bound=Callable[..., Callable])


class Task(NamedTuple):
    network: Network
    goal: Goal
    instance: Instance
    shared: Shared
    trace: int = 0  # the length of the trace to keep
    rival: Kept | None = None  # the answer, unless an iterate beats it
    recomputes: bool = False  # A backward pass takes each step again, and keeps only the states.


class Outcome(NamedTuple):
    kept: Kept
    iterations: Array
    converged: Array
    broken: Array
    trace: Array | None
    infeasible: Array | bool = False  # It is proved that no beams meet the floors.
    unfinished: Array | bool = False  # It had to converge, and did not.
    needs_double: Array | bool = False
    is_short: Array | bool = False  # Its steps ran out while they still gained much.
    hands_over: Array | bool = False  # A second solver goes on from this answer, or has done so.
    postponed: Array | bool = False  # It still ran when the others had stopped, and is no answer.


Solver = Callable[[Task, Beams], Outcome]


class _Made(NamedTuple):
    make: Callable[..., Callable]
    arguments: tuple

    def __call__(self, *arguments: Any) -> Any:
        return self.make(*self.arguments)(*arguments)

    def __repr__(self) -> str:
        return f"{self.make.__name__}({', '.join(map(repr, self.arguments))})"


def by_value(make: Maker) -> Maker:
    """Equal arguments then give equal functions, which share a program. Closures never would."""
    return cast(Maker, functools.wraps(make)(lambda *arguments: _Made(make, arguments)))
