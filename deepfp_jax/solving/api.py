"""`solve`, `rates` and `separate_streams`, each the five steps in order."""

import contextlib
import contextvars
import copy
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.typing import ArrayLike

from deepfp_jax import masks
from deepfp_jax.algorithms.registry import DEFAULT_METHOD
from deepfp_jax.arguments import is_traced
from deepfp_jax.conditions import objectives
from deepfp_jax.errors import require_choice
from deepfp_jax.problem import Problem, as_beamformers
from deepfp_jax.solution import Solution, Streams, Values
from deepfp_jax.solving import batching, checking, instance, padding, planning, programs, running
from deepfp_jax.solving.batching import Result
from deepfp_jax.solving.instance import Shared
from deepfp_jax.solving.planning import ModelLike
from deepfp_jax.solving.scaling import Batch

_share_begins: contextvars.ContextVar[int | None] = contextvars.ContextVar("share", default=None)
# Inside `jit`, even this operation on nothing gives a tracer. Outside, it compiles nothing.
_probe = Primitive("deepfp_probe")
_probe.def_impl(lambda: np.float32(0))
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: jnp.float32(0), multiple_results=False))


def solve(
    problem: Problem,
    method: str = DEFAULT_METHOD,
    streams: int | None = None,
    *,
    iterations: int | None = None,
    tol: float | None = None,
    init: ArrayLike | None = None,
    key: int | jax.Array | None = None,
    model: ModelLike | None = None,
    precision: str | None = None,
    trace: bool = False,
    bound: str | None = None,
    objective: str = objectives.SUM_RATE,
    min_rate: ArrayLike | None = None,
    max_rate: ArrayLike | None = None,
    starts: int = 1,
) -> Solution:
    """Finds beamformers that maximise the objective of every problem in the batch.

    Args:
      problem: channels, power, noise, weights and any conditions.
      method: one of `methods()`.
      streams: per user; min(2, N_r, N_t) by default.
      iterations: 100 by default, a learned method's layers (twice under joint transmission), or
        up to 1000 with `tol`. Closed-form methods ignore it, and `init` too.
      tol: stop once the gain that remains is estimated at no more than this share.
      init: "matched", "random", or beamformers, which are scaled down to the budget if above it.
        By default "matched", or the start that a learned method was trained with.
      key: a seed or JAX key for random starts; 0 by default.
      model: a path or a loaded model, in place of the shipped one.
      precision: "single" or "double". By default single, and double for the problems that need
        it. Under `jit`, `vmap` and `grad` the default is the precision of the channels.
      trace: keep the weighted sum rate of every iteration.
      bound: for `fastfp`, "eigenvalue" (the default) or "frobenius".
      objective: "sum-rate" (sum w R), "proportional-fair" (sum w log R) or "max-min" (min R / w).
        Users with no channel or no weight are left out.
      min_rate: floors in bit/s/Hz, a scalar or `[..., cell, user]`. One that was not reached gives
        `Status.MIN_RATE_UNMET`.
      max_rate: caps, shaped alike. Rate above a cap earns nothing.
      starts: solve from this many starts, the usual one first, and keep the best. Each of the
        others favours some users, drawn from `key`. `iterations` and `trace` are the best one's.

    Returns:
      A `Solution` of NumPy arrays, or of JAX arrays under a JAX transformation.

    Raises:
      InputError: for arguments that cannot be served, with the cause and the cure.
    """
    checking.require_problem(problem)
    precision = checking.precision(precision)
    objective = require_choice("objective", objective, objectives.NAMES)
    bounds = checking.rate_bounds(problem, min_rate, max_rate)
    shared = Shared(key=checking.key_data(key), tol=checking.tolerance(tol))

    plan, params, given = planning.make_plan(
        problem,
        method,
        streams=streams,
        iterations=iterations,
        has_tol=tol is not None,
        init=init,
        model=model,
        bound=bound,
        trace=trace,
        objective=objective,
        rate_bounds=bounds,
        starts=starts,
    )
    shared = shared._replace(params=params)

    def traced(batch: Batch, shared: Shared) -> Solution:
        return batch.scaled_back(running.traced(plan, shared, batch, precision))

    if _under_transformation(problem, given, bounds, shared):
        solution = _as_one_program((plan, precision), traced, problem, given, bounds, shared)
        return solution if trace else solution._replace(trace=None)
    first = _share_begins.get()
    users = padding.users_for(problem, plan.streams, plan.method)
    batch = Batch(problem, given, np, (first or 0) if plan.draws else None, bounds, users)
    shared = shared if plan.draws else shared._replace(key=None)
    found = running.on_host(plan, shared, batch, precision, bool(trace), first is not None)
    return batch.scaled_back(found)


def rates(problem: Problem, beamformers: ArrayLike) -> Values:
    """Rates `[..., cell, user]` in bit/s/Hz of beamformers `[..., cell, user, tx, stream]`.

    They are scored as given, within the budget and the antenna limits or not, and outside JAX
    transformations in double precision. A rate is the mean over its subband, and counts `csi_error`
    as noise. With `served_by` they have a `bs` axis, and what lies outside the mask counts too.
    """
    problem, given = _as_sent(problem, beamformers)

    def traced(batch: Batch, shared: Shared) -> Values:
        return batch.unflatten(
            batch.arrangement.by_user(running.traced(instance.score, shared, batch, None))
        )

    if _under_transformation(problem, given):
        return _as_one_program(instance.score, traced, problem, given, {}, Shared())
    batch = Batch(problem, given, np, None, users=padding.users_for(problem, given.shape[-1]))
    scores = np.empty(batch.arrangement.result_shapes(batch.count, 1)[1])
    chunks = batching.Chunks(instance.score, "rates", Shared(), batch, True, given.shape[-1])
    chunks.run(batch.everything, [scores])
    return batch.unflatten(batch.arrangement.by_user(scores))


def separate_streams(problem: Problem, beamformers: ArrayLike) -> Streams:
    """Rotates each user's streams so that a linear receiver reaches the user's rate.

    `rates` assumes joint decoding of a user's streams. After the rotation they do not interfere at
    the LMMSE receiver, and the sum of log2(1 + `sinr`) is that rate. Rates and the power of every
    antenna stay as they were. One rotation cannot fit all subcarriers of a subband, so there the
    sum is a little lower. `csi_error` counts as noise.

    A stream below -40 dB is switched off: its beamformer, receiver and SINR are exactly zero. If no
    stream of a problem reaches 0 dB, that is 40 dB below the strongest.

    Args:
      problem: the channels and the noise. Budgets and weights play no part.
      beamformers: as `solve` returns them, from any source.

    Returns:
      `Streams` in the precision of `beamformers`. Outside JAX transformations they are found in
      double. A gradient holds the rotation fixed, which is exact for `sinr` without subbands.

    Example:
      >>> import numpy as np, deepfp_jax as dfp
      >>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=2.0, noise=1.0)
      >>> mixed = np.array([[[[0.6, 0.8], [-0.8, 0.6]]]])
      >>> dfp.separate_streams(problem, mixed).sinr.round(6)
      array([[[4., 1.]]])
    """
    problem, given = _as_sent(problem, beamformers)

    def traced(batch: Batch, shared: Shared) -> Streams:
        return batch.streams(running.traced(instance.separate, shared, batch, None))

    if _under_transformation(problem, given):
        return _as_one_program(instance.separate, traced, problem, given, {}, Shared())
    streams = given.shape[-1]
    batch = Batch(problem, given, np, None, users=padding.users_for(problem, streams))
    users = batch.arrangement.result_shapes(batch.count, 1)[1]
    found = (
        np.empty((*users, streams, streams), complex),
        np.empty((*users, batch.subcarriers, problem.sizes.rx, streams), complex),
        np.empty((*users, batch.subcarriers, streams)),
    )
    chunks = batching.Chunks(instance.separate, "separate", Shared(), batch, True, streams)
    chunks.run(batch.everything, found)
    return batch.streams(found)


def _as_sent(problem: Problem, beamformers: ArrayLike) -> tuple[Problem, Values]:
    """Checks both. The problem loses its budgets, since a zero one must not hide what is sent."""
    checking.require_problem(problem)
    given = as_beamformers("beamformers", beamformers, problem)
    problem = copy.copy(problem)
    problem.power, problem.weights = np.ones(problem.power.shape, np.float32), np.ones(())
    if problem.served_by is not None:  # Nor may the mask, or an antenna's limit.
        problem.served_by, problem.antenna_power = np.ones((), bool), None
        problem.form = masks.Form(1, problem.stations)
    return problem, given


@contextlib.contextmanager
def own_share(first: int) -> Iterator[None]:
    """Inside, this host solves by itself the part of a larger batch that begins at `first`."""
    token = _share_begins.set(first)
    try:
        yield
    finally:
        _share_begins.reset(token)


def _under_transformation(*values: object) -> bool:
    return is_traced(values, _probe.bind())


def _as_one_program(
    name: Hashable,
    steps: Callable[[Batch, Shared], Result],
    problem: Problem,
    given: "Values | None",
    bounds: dict[str, Values],
    shared: Shared,
) -> Result:
    """Under a bare `vmap` or `grad`, JAX would compile and keep each small operation by itself."""

    def whole(
        problem: Problem, given: "Values | None", bounds: dict[str, Values], shared: Shared
    ) -> Result:
        return steps(Batch(problem, given, jnp, rate_bounds=bounds), shared)

    arguments = (problem, given, bounds, shared)
    return programs.get(name, arguments, lambda: jax.jit(whole))(*arguments)
