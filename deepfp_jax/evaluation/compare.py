"""Runs methods on the same test problems, and times them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.algorithms import models, registry
from deepfp_jax.algorithms.models import Model
from deepfp_jax.errors import InputError
from deepfp_jax.evaluation.timing import race
from deepfp_jax.solution import Solution
from deepfp_jax.solving import planning
from deepfp_jax.solving.api import solve
from deepfp_jax.sources import scoring
from deepfp_jax.sources.base import Case, Source, random_starts
from deepfp_jax.sources.scoring import Users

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
    init: str | None = None  # in place of the method's own start
    model_name: str | None = None  # says where the weights come from

    @property
    def label(self) -> str:
        name = f"{self.method}-{self.bound}" if self.bound else self.method
        name = f"{name}:{self.iterations}" if self.iterations else name
        return f"{name} ({self.model_name})" if self.model and self.model_name else name


YARDSTICKS = (Entry("fastfp", 100), Entry("wmmse", 100))


class Measured(NamedTuple):
    entry: Entry
    wsr: np.ndarray  # [problem]
    trace: np.ndarray  # [iterations + 1], the mean over problems
    seconds: float  # per problem; NaN if it was not timed
    users: Users | None = None
    traces_score: bool = True  # False if the methods saw estimates, or had another goal

    @property
    def score(self) -> np.ndarray:
        """`[problem]`: the objective, on the true channels."""
        return self.wsr if self.users is None else self.users.utility


def parse_entry(text: str) -> Entry:
    name, colon, count = text.partition(":")
    if colon and not (count.isdecimal() and int(count) > 0):
        raise InputError(f"{text!r} has no iteration count after its colon; write {name}:10")
    return Entry(registry.canonical(name), int(count) if colon else None)


def completed(entry: Entry, source: Source) -> Entry:
    """Fills in the defaults. Raises if the method cannot serve the source."""
    case = source.case("test", [0])
    plan, _, _ = planning.make_plan(
        case.posed,
        entry.method,
        streams=source.streams,
        iterations=entry.iterations,
        init=entry.init or ("random" if entry.method in _RANDOM_START else None),
        model=entry.model,
        objective=case.objective,
    )
    recipe, name = plan.recipe, entry.model_name
    if recipe.architecture and entry.model is None:
        name = f"{models.shipped_name(entry.method, case.posed.solved_sizes.cells)} (shipped)"
    start = entry.start or recipe.start
    return dataclasses.replace(entry, iterations=recipe.iterations, start=start, model_name=name)


def prepare(
    entry: Entry, source: Source, indices: Sequence[int], seed: int
) -> Callable[[], Solution]:
    """The call of `solve` for some test problems, with channels and starts already drawn."""
    return _call(entry, source, source.case("test", indices), indices, seed)


def _call(
    entry: Entry, source: Source, case: Case, indices: Sequence[int], seed: int
) -> Callable[[], Solution]:
    problem = case.known
    streams = planning.choose_streams(source.streams, problem.solved_sizes)
    init: Any = "matched" if entry.start == "matched" else entry.init
    if entry.start == "random":
        init = random_starts(problem, streams, seed, "test", indices)
    options = {name: getattr(entry, name) for name in ("iterations", "model", "precision", "bound")}
    return functools.partial(
        solve, problem, entry.method, streams, init=init, trace=True, **options, **case.goal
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
    first = source.case("test", [0])
    least = 4 if len(first.true.batch_shape) == 1 else 1
    per_block = np.clip(_ENTRIES_PER_BLOCK // first.true.channels.size, least, 48)
    wsr, users, trace = [], [], np.zeros(1)
    for indices in np.array_split(np.arange(samples), -(-samples // per_block)):
        case = source.case("test", indices.tolist())
        solution = _call(entry, source, case, indices.tolist(), seed)()
        block_wsr, block_users = scoring.on_true_channels(case, solution)
        wsr.append(block_wsr)
        users.append(block_users)
        trace = trace + scoring.per_draw(case.true, solution.trace).sum(0) / samples
        observe(int(indices[-1]) + 1, samples)
    seconds = seconds_per_problem(entry, source, samples, seed) if timed else math.nan
    pooled = Users(*map(np.concatenate, zip(*users, strict=True)))
    plain = first.known is first.true and scoring.is_sum_rate(first)
    return Measured(entry, np.concatenate(wsr), trace, seconds, pooled, plain)


def seconds_per_problem(entry: Entry, source: Source, samples: int, seed: int) -> float:
    """The median over repeats, in a batch on all devices. The entry must have run before."""
    count = min(samples, _TIMED_PROBLEMS * jax.device_count())
    call = prepare(entry, source, range(count), seed)
    return race({entry.label: call}, rounds=1, compiled=True)[entry.label] / count
