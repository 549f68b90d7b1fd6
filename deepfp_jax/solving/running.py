"""Step 4: runs a plan over a scaled batch, each problem in the precision that it needs."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.solution import Solution, Status
from deepfp_jax.solving import forecast, padding, span
from deepfp_jax.solving.plan import Answer, Plan, Report, SolveForHost
from deepfp_jax.solving.runtime import chunks, layout, memory
from deepfp_jax.solving.runtime.chunks import OfOne, Result
from deepfp_jax.solving.scaling import Batch

_STATUS = Report._fields.index("status")
_TROUBLE = (Status.NEEDS_DOUBLE, Status.BREAKDOWN)
# Problems run side by side until only these shares still gain. Those then begin again, together.
_STRAGGLERS = tuple(np.array(share, np.float32) for share in (1 / 2, 1 / 2, 1 / 16, 0))
_WORTH_ANOTHER_PASS = 64  # problems


def traced(function: OfOne[Result], shared: Shared, batch: Batch, precision: str | None) -> Result:
    """Under a JAX transformation values are unknown, so all problems are treated alike."""
    if precision == "double" and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "double precision under jit, vmap or grad needs JAX's 64-bit mode; make the call "
            "inside `with jax.enable_x64():`"
        )
    instances = batch.scaled(
        batch.everything, precision == "double" if precision else batch.is_double
    )
    one = functools.partial(function, shared)
    return layout.map_on_device(one, instances, batch.entries, may_stop=shared.tol is not None)


def solved(
    plan: Plan,
    shared: Shared,
    batch: Batch,
    precision: str | None,
    trace: bool,
    local: bool,
    is_unpatched: bool,
) -> Answer:
    """The answers along one flat axis."""
    out = _allocate(plan, batch, precision == "double", trace)
    beamformers, rates, wsr, reports, *traces = out
    report = Report._make(reports.T)
    passes = _Passes(batch, out, report, local, is_unpatched)
    blocks: Iterable[np.ndarray] = [batch.everything]
    if precision is None:
        blocks = forecast.singles(batch, plan.recipe.method, plan.links, report.try_double)
    passes.to_the_end(plan, shared, blocks, batch.count, precision == "double")
    if np.count_nonzero(reports[:, _STATUS:]):
        if precision is None and (again := np.flatnonzero(report.try_double)).size:
            passes.to_the_end(plan, shared, [again], len(again), double=True)
        indices = np.flatnonzero(report.hands_over)
        while plan.further and indices.size:
            plan = plan.further
            indices = passes.going_on(plan, indices, double=precision != "single")
        _warn_of_trouble(report.status)
    counts = (report.iterations.copy(), report.converged.astype(bool), report.status.copy())
    solution = Solution(beamformers, rates, wsr, *counts, traces[0] if trace else None)
    return Answer(report.try_double, report.hands_over, report.postponed, solution)


class _Passes(NamedTuple):
    """Each runs a program on some of the problems, and writes over their rows of `out`."""

    batch: Batch
    out: list[np.ndarray]
    report: Report  # a view of its array in `out`
    local: bool
    is_unpatched: bool

    def to_the_end(
        self, plan: Plan, shared: Shared, blocks: Iterable[np.ndarray], count: int, double: bool
    ) -> None:
        recipe = plan.recipe
        # Many problems go side by side only if none can keep the others waiting for long.
        is_even = not recipe.method.certificate and recipe.starts == 1
        is_even &= plan.adapts or len(plan.names) == 1
        is_long = is_even and count >= padding.LONG_BATCH
        for share in _STRAGGLERS:
            postpones = plan.adapts and is_even and count >= _WORTH_ANOTHER_PASS
            if plan.adapts:
                shared = shared._replace(stragglers=share if postpones else _STRAGGLERS[-1])
            self._run(plan, shared, self.batch, blocks, count, double, is_long)
            if not postpones or not (again := np.flatnonzero(self.report.postponed)).size:
                return
            blocks, count = [again], len(again)

    def going_on(self, plan: Plan, indices: np.ndarray, double: bool) -> np.ndarray:
        """From their answers, so others do not even compile it. It may hand some on."""
        report = self.report
        iterations, hands_over = report.iterations[indices], report.hands_over[indices]
        self._run(
            plan, Shared(), self.batch.starting_at(self.out[0]), [indices], len(indices), double
        )
        again = indices[report.hands_over[indices] > 0]
        report.iterations[indices] += iterations
        report.hands_over[indices] += hands_over
        return again

    def _run(
        self,
        plan: Plan,
        shared: Shared,
        batch: Batch,
        blocks: Iterable[np.ndarray],
        count: int,
        double: bool,
        is_long: bool = False,
    ) -> None:
        bases: dict[int, np.ndarray] = {}

        def load(indices: np.ndarray) -> Instance:
            instances = batch.scaled(indices, double)
            if plan.width:
                instances, bases[indices[0]] = span.reduced(instances)
            return instances

        def collect(chunk: np.ndarray, results: Iterator[np.ndarray]) -> None:
            beams, rates = map(batch.arrangement.without_padding, (next(results), next(results)))
            if plan.width:
                beams = span.lifted(beams, bases.pop(chunk[0]))
            chunks.gather(self.out, batch.count, chunk, itertools.chain((beams, rates), results))

        squares = plan.recipe.method.stream_squares if plan.recipe.iterations else 0
        work = _work(SolveForHost(plan), shared, batch, load, double, plan.streams, squares)
        work.local, work.is_long, work.is_unpatched = self.local, is_long, self.is_unpatched
        work.count = max(count, min(batch.count, 2))  # An answer must not depend on the others'.
        if plan.width:
            work.entries = work.entries // batch.sizes.tx * plan.width
        _run(work, blocks, collect, double)


def applied(function: OfOne, batch: Batch, streams: int, double: bool) -> list[np.ndarray]:
    """The results of a function of given beams, along one flat axis."""
    out: list[np.ndarray] = []
    _require_room(math.prod(batch.arrangement.result_shapes(batch.count, streams)[1]), double)

    def collect(chunk: np.ndarray, results: Iterator[np.ndarray]) -> None:
        chunks.gather(out, batch.count, chunk, map(batch.arrangement.without_padding, results))

    load = functools.partial(batch.scaled, double=double)
    _run(
        _work(function, Shared(), batch, load, double, streams), [batch.everything], collect, double
    )
    return out


def _work(
    function: OfOne,
    shared: Shared,
    batch: Batch,
    load: chunks.Load,
    double: bool,
    streams: int,
    stream_squares: float = 0,
) -> chunks.Work:
    least = batch.arrangement.least_bytes(streams, double, stream_squares) * batch.subcarriers
    what = f"one problem of {batch.description} and {streams} streams per user"
    return chunks.Work(function, shared, load, batch.count, batch.entries, least, what)


def _run(
    work: chunks.Work, blocks: Iterable[np.ndarray], collect: chunks.Collect, double: bool
) -> None:
    is_set = jax.enable_x64.value == double
    with contextlib.nullcontext() if is_set else jax.enable_x64(double):
        work.run(blocks, collect)
    memory.release(work.least_bytes)


def _allocate(plan: Plan, batch: Batch, double: bool, trace: bool) -> list[np.ndarray]:
    """For the results of `SolveForHost`. A trace that is not asked for is never fetched."""
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    beamformers, rates = batch.arrangement.result_shapes(batch.count, plan.streams)
    steps, entries = plan.recipe.iterations + 1 if trace else 0, len(Report._fields)
    numbers = 2 * math.prod(beamformers) + math.prod(rates) + batch.count * (steps + 2 * entries)
    _require_room(numbers, double, ", or leave out trace" * trace)
    out = [np.empty(beamformers, complex_), np.empty(rates, real), np.empty(batch.count, real)]
    out.append(np.zeros((batch.count, entries), np.int32))
    return [*out, np.empty((batch.count, steps), real)] if trace else out


def _require_room(numbers: int, double: bool, more: str = "") -> None:
    memory.require(
        numbers * (8 if double else 4), "the result", f"solve fewer problems at a time{more}"
    )


def _warn_of_trouble(statuses: np.ndarray) -> None:
    for status in _TROUBLE:
        if (hit := np.flatnonzero(statuses == status)).size:
            where = f"{hit.size} of {len(statuses)} problems, first at flat index {hit[0]}"
            warn(f"{where}: {status.advice}")
