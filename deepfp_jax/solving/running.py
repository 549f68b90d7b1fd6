"""Step 4: runs a plan over a scaled batch, each problem in the precision that it needs."""

import functools
import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.iteration.precision import SINGLE_MIN_GAIN, needs_double
from deepfp_jax.solution import Solution, Status
from deepfp_jax.solving.plan import Answer, Plan, Solve
from deepfp_jax.solving.runtime import chunks, memory
from deepfp_jax.solving.runtime.chunks import OfOne, Result
from deepfp_jax.solving.scaling import Batch

_TROUBLE = (Status.NEEDS_DOUBLE, Status.BREAKDOWN)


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
    return chunks.map_on_device(one, instances, batch.entries, may_stop=shared.tol is not None)


def solved(
    plan: Plan, shared: Shared, batch: Batch, precision: str | None, trace: bool, local: bool
) -> Answer:
    """The answers along one flat axis."""
    flags = np.zeros(batch.count, bool), np.zeros(batch.count, np.int32)
    out = Answer(*flags, _allocate(plan, batch, precision == "double", trace))
    targets, most = jax.tree.leaves(out), plan.recipe.method.single_max_gain

    def run(indices: Iterable[int], double: bool) -> None:
        squares = plan.recipe.method.stream_squares if plan.recipe.iterations else 0
        _run(Solve(plan), shared, batch, double, plan.streams, indices, targets, squares, local)

    def singles() -> Iterator[int]:
        """Sorts the problems as they are wanted, while the devices work on earlier ones."""
        for index, gain in enumerate(batch.peak_gains((SINGLE_MIN_GAIN, most), True, plan.links)):
            if needs_double(most, gain):
                np.asarray(out.try_double)[index] = True
            else:
                yield index

    run(singles() if precision is None else range(batch.count), double=precision == "double")
    if precision is None and out.try_double.any():
        run(np.flatnonzero(out.try_double), double=True)
    indices = np.flatnonzero(out.hands_over)
    while plan.further and indices.size:
        plan = plan.further
        indices = _go_on(plan, batch, out, indices, precision != "single", local)
    _warn_of_trouble(np.asarray(out.solution.status))
    return out


def _go_on(
    plan: Plan, batch: Batch, out: Answer, indices: np.ndarray, double: bool, local: bool
) -> np.ndarray:
    """Runs on these problems alone, so others do not even compile it. It may hand some on."""
    found, again = out.solution, np.zeros(batch.count, np.int32)
    layers, squares = np.array(found.iterations), plan.recipe.method.stream_squares
    targets = jax.tree.leaves(out._replace(hands_over=again))
    going_on = batch.starting_at(np.asarray(found.beamformers))
    _run(Solve(plan), Shared(), going_on, double, plan.streams, indices, targets, squares, local)
    np.asarray(found.iterations)[indices] += layers[indices]
    np.asarray(out.hands_over)[:] += again
    return np.flatnonzero(again)


def applied(function: OfOne, batch: Batch, streams: int, double: bool) -> list[np.ndarray]:
    """The results of a function of given beams, along one flat axis."""
    out: list[np.ndarray] = []
    _run(function, Shared(), batch, double, streams, batch.everything, out)
    return out


def _run(
    function: OfOne,
    shared: Shared,
    batch: Batch,
    double: bool,
    streams: int,
    indices: Iterable[int],
    targets: list[np.ndarray],
    stream_squares: float = 0,
    local: bool = False,
) -> None:
    """Writes the results to `targets[n][indices]`. An empty list is first filled with arrays."""

    def collect(chunk: np.ndarray, results: Iterator[np.ndarray]) -> None:
        chunks.gather(targets, batch.count, chunk, map(batch.arrangement.without_padding, results))

    sizes, links = batch.arrangement.solved, batch.arrangement.links
    least = memory.least_bytes(sizes, streams, double, stream_squares, links)
    what = f"one problem of {batch.describe()} and {streams} streams per user"
    load, least = functools.partial(batch.scaled, double=double), least * batch.subcarriers
    work = chunks.Work(function, shared, load, batch.count, batch.entries, least, what, local)
    with jax.enable_x64(double):
        work.run(iter(indices), collect)
    memory.release(least)


def _allocate(plan: Plan, batch: Batch, double: bool, trace: bool) -> Solution:
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    beamformers, rates = batch.arrangement.result_shapes(batch.count, plan.streams)
    steps = plan.recipe.iterations + 1 if trace else 0
    numbers = 2 * math.prod(beamformers) + batch.count * steps
    cure = "solve fewer problems at a time" + ", or leave out trace" * trace
    memory.require(numbers * np.dtype(real).itemsize, "the result", cure)
    return Solution(
        beamformers=np.empty(beamformers, complex_),
        rates=np.empty(rates, real),
        wsr=np.empty(batch.count, real),
        iterations=np.empty(batch.count, np.int32),
        converged=np.empty(batch.count, bool),
        status=np.zeros(batch.count, np.int32),
        trace=np.empty((batch.count, steps), real) if trace else None,
    )


def _warn_of_trouble(statuses: np.ndarray) -> None:
    for status in _TROUBLE if statuses.any() else ():
        if (hit := np.flatnonzero(statuses == status)).size:
            where = f"{hit.size} of {len(statuses)} problems, first at flat index {hit[0]}"
            warn(f"{where}: {status.advice}")
