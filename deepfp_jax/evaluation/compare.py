"""Runs methods on the same test problems, and times them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.errors import InputError
from deepfp_jax.evaluation.timing import race
from deepfp_jax.models import Model
from deepfp_jax.solution import Solution
from deepfp_jax.solving import planning
from deepfp_jax.solving.api import solve
from deepfp_jax.sources.base import Source, random_starts

_ENTRIES_PER_BLOCK = 2**22
_TIMED_PROBLEMS = 12
# The paper runs these from its random start. Given none, `solve` would use the matched one.
_RANDOM_START = ("fastfp", "fastfp-momentum")


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of a comparison."""

    method: str
    iterations: int | None = None
    model: Model | None = None
    start: str | None = None
    precision: str | None = None
    bound: str | None = None

    @property
    def label(self) -> str:
        name = f"{self.method}-{self.bound}" if self.bound else self.method
        return f"{name}:{self.iterations}" if self.iterations else name


YARDSTICKS = (Entry("fastfp", 100), Entry("wmmse", 100))


class Measured(NamedTuple):
    entry: Entry
    wsr: np.ndarray  # [problem]
    trace: np.ndarray  # [iterations + 1], the mean over problems
    seconds: float  # per problem; NaN if it was not timed


def parse_entry(text: str) -> Entry:
    name, colon, count = text.partition(":")
    if colon and not (count.isdecimal() and int(count) > 0):
        raise InputError(f"{text!r} has no iteration count after its colon; write {name}:10")
    return Entry(registry.canonical(name), int(count) if colon else None)


def completed(entry: Entry, source: Source) -> Entry:
    """Fills in the default iterations and start. Raises if the method cannot serve the source."""
    plan, _, _ = planning.make_plan(
        source.problems("test", [0]),
        entry.method,
        streams=source.streams,
        iterations=entry.iterations,
        init="random" if entry.method in _RANDOM_START else None,
        model=entry.model,
    )
    return dataclasses.replace(entry, iterations=plan.iterations, start=entry.start or plan.start)


def prepare(
    entry: Entry, source: Source, indices: Sequence[int], seed: int
) -> Callable[[], Solution]:
    """The call of `solve` for some test problems, with channels and starts already drawn."""
    problem = source.problems("test", indices)
    streams = planning.choose_streams(source.streams, problem.sizes)
    init: Any = "matched" if entry.start == "matched" else None
    if entry.start == "random":
        init = random_starts(problem, streams, seed, "test", indices)
    options = {name: getattr(entry, name) for name in ("iterations", "model", "precision", "bound")}
    return functools.partial(
        solve, problem, entry.method, streams, init=init, trace=True, **options
    )


def measure(
    entry: Entry,
    source: Source,
    samples: int,
    seed: int,
    observe: Callable[[int, int], None] = lambda done, total: None,
    timed: bool = True,
) -> Measured:
    entry = completed(entry, source)
    per_block = np.clip(_ENTRIES_PER_BLOCK // source.problems("test", [0]).channels.size, 4, 48)
    wsr, trace = [], np.zeros(1)
    for indices in np.array_split(np.arange(samples), -(-samples // per_block)):
        solution = prepare(entry, source, indices.tolist(), seed)()
        wsr.append(solution.wsr.astype(float))
        trace = trace + np.asarray(solution.trace, float).sum(0) / samples
        observe(int(indices[-1]) + 1, samples)
    seconds = seconds_per_problem(entry, source, samples, seed) if timed else math.nan
    return Measured(entry, np.concatenate(wsr), trace, seconds)


def seconds_per_problem(entry: Entry, source: Source, samples: int, seed: int) -> float:
    """The median over repeats, in a batch on all devices. The entry must have run before."""
    count = min(samples, _TIMED_PROBLEMS * jax.device_count())
    call = prepare(entry, source, range(count), seed)
    return race({entry.label: call}, rounds=1, compiled=True)[entry.label] / count
