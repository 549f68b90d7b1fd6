"""Step 4: runs a plan over a scaled batch, each problem in the precision that it needs."""

import functools
import math
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.iteration.driver import SINGLE_MIN_GAIN, Plan, needs_double
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.solution import Solution, Status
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
) -> Solution:
    """The solutions along one flat axis."""
    out = _allocate(plan, batch, precision == "double", trace)

    targets = [np.asarray(field) for field in out if field is not None]

    def run(indices: Iterable[int], double: bool) -> None:
        squares = plan.method.stream_squares if plan.iterations else 0
        _run(plan, shared, batch, double, plan.streams, indices, targets, squares, local)

    def singles() -> Iterator[int]:
        """Sorts the problems as they are wanted, while the devices work on earlier ones."""
        usual = (SINGLE_MIN_GAIN, plan.method.single_max_gain)
        for index, gain in enumerate(batch.peak_gains(usual, True, plan.links)):
            if needs_double(plan.method, gain):
                np.asarray(out.status)[index] = Status.NEEDS_DOUBLE
            else:
                yield index

    if precision is not None:
        run(range(batch.count), double=precision == "double")
    else:
        run(singles(), double=False)
        if out.status.any():
            # Rounding is what keeps an exact method from closing its gap.
            again = np.isin(out.status, _TROUBLE) | (plan.is_exact & ~np.asarray(out.converged))
            run(np.flatnonzero(again), double=True)
    _warn_of_trouble(np.asarray(out.status))
    return out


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

    def collect(chunk: np.ndarray, results: list[np.ndarray]) -> None:
        results = [batch.arrangement.without_padding(x) for x in results]
        chunks.gather(targets, batch.count, chunk, results)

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
    steps = plan.iterations + 1 if trace else 0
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
