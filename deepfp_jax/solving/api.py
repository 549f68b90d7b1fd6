"""`solve`, `rates` and `separate_streams`. Each checks its arguments, and hands them on."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from numpy.typing import ArrayLike

from deepfp_jax import objectives
from deepfp_jax.algorithms.models import ModelLike
from deepfp_jax.algorithms.registry import DEFAULT_METHOD, MethodLike
from deepfp_jax.default import stopping
from deepfp_jax.errors import require_choice
from deepfp_jax.iteration import instance
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem, least_power
from deepfp_jax.solution import Solution, Streams, Values
from deepfp_jax.solving import checking, pipeline, planning, scaling_back
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.solving.plan import Plan
from deepfp_jax.system import watching

_OF_PLAN = ("iterations", "init", "model", "bound", "starts", "links")
_share_begins: contextvars.ContextVar[int | None] = contextvars.ContextVar("share", default=None)


@full_precision
def solve(
    problem: Problem,
    method: MethodLike = DEFAULT_METHOD,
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
    max_streams: ArrayLike | None = None,
    links: int | None = None,
    **more: ArrayLike | None,
) -> Solution:
    """Finds beamformers that optimise the objective of every problem in the batch.

    The default method decides on its own work. It stops when little gain remains, and goes on with
    `duality` where much does. With `iterations`, `tol`, `trace` or `model`, and under `jit`, `vmap`
    and `grad`, it runs a fixed number of layers instead.

    Args:
      problem: channels, power, noise, weights and any conditions.
      method: one of `methods()`, or a `Method` of your own.
      streams: per user; min(2, N_r, N_t) by default. With few users, more can give far more rate.
      iterations: 100 by default, a learned method's layers (twice under joint transmission), or
        up to 1000 with `tol`. Closed-form methods ignore it, and `init` too. `duality` takes up to
        60, or 240 in a convex problem, and stops on its gap.
      tol: stop once the gain that remains is estimated at no more than this share.
      init: "matched", "random", the name of a closed-form method such as "rzf", or beamformers,
        which are scaled down to the budget if above it. By default "matched", or the start that a
        learned method was trained with. Only `deepfp-plus` can serve a user whose beam is zero in
        the start. The other methods warn of such beamformers.
      key: a seed or JAX key for random starts; 0 by default.
      model: a path or a loaded model, in place of the shipped one.
      precision: "single" or "double". By default single, and double for the problems that need
        it. Under `jit`, `vmap` and `grad` the default is the precision of the channels.
      trace: keep the weighted sum rate of every iteration.
      bound: for `fastfp`, "eigenvalue" (the default) or "frobenius".
      objective: "sum-rate" (sum w R), "proportional-fair" (sum w log R) or "max-min" (min R / w).
        Users with no channel or no weight are left out. "min-power" is the least total power that
        meets `min_rate`, and also takes an infinite `power`.
      min_rate: floors in bit/s/Hz, a scalar or `[..., cell, user]`. One that was not reached gives
        `Status.MIN_RATE_UNMET`, or under "min-power" `Status.INFEASIBLE` if that is proved.
      max_rate: caps, shaped alike. Rate above a cap earns nothing.
      starts: solve from this many starts, the usual one first, and keep the best. The others
        favour some users or align interference, drawn from `key`. `iterations` and `trace` are
        the best one's.
      max_streams: the most streams that a station may send, a scalar or `[..., cell]`.
      links: the iterations see only this many links of each user: its own, and the strongest
        others. A dropped link counts as noise, at its mean gain times its station's budget. The
        rates, the trace and the status are still those of the whole network.

    Returns:
      A `Solution` of NumPy arrays, or of JAX arrays under a JAX transformation.

    Raises:
      InputError: for arguments that cannot be served, with the cause and the cure.
    """
    given = dict(locals())
    return pipeline.solve(prepare(**given.pop("more"), **given), _share_begins.get())


def prepare(*arguments: Any, **options: Any) -> Call:
    """The first two steps of `solve`, for the same arguments."""
    return _prepare(stopping.FOR_VALUE, *arguments, **options)


def prepare_optimum(*arguments: Any, **options: Any) -> Call:
    """As `prepare`, for an answer at which the envelope gradient is taken."""
    return _prepare(stopping.FOR_GRADIENT, *arguments, **options)


def _prepare(
    tolerances: stopping.Tolerances,
    /,
    problem: Problem,
    method: MethodLike = DEFAULT_METHOD,
    streams: int | None = None,
    *,
    tol: float | None = None,
    key: int | jax.Array | None = None,
    precision: str | None = None,
    trace: bool = False,
    objective: str = objectives.SUM_RATE,
    **options: Any,
) -> Call:
    checking.require_problem(problem)
    precision = checking.precision(precision)
    objective = require_choice("objective", objective, objectives.TABLE)
    of_plan = {name: options.pop(name) for name in _OF_PLAN if name in options}
    problem = problem.with_goal(**options)
    key_data, tolerance = checking.key_data(key), checking.tolerance(tol)
    of_plan |= {
        "streams": streams,
        "has_tol": tol is not None,
        "trace": trace,
        "objective": objective,
    }
    asked: dict[str, Any] = of_plan | {"tolerances": tolerances}
    is_unpatched = watching.is_unpatched()
    if is_unpatched:
        plan, params, given = planning.kept_plan(problem, method, asked)
    else:
        plan, params, given = planning.make_plan(problem, method, **asked)
    posed = problem

    def fixed() -> Plan:
        return planning.make_plan(posed, method, **of_plan).plan

    if streams is None and given is None:
        checking.warn_of_unused_streams(problem, plan.streams, plan.recipe.method)
    if plan.objective.saves_power:
        problem = least_power.with_working_budgets(problem, plan.streams)
        problem = problem.with_goal(power_cost=problem.power)
    else:
        checking.require_budgets(problem, objective)
    shared = Shared(params, key_data, tolerance)
    return Call(plan, shared, problem, given, precision, bool(trace), fixed, is_unpatched)


@full_precision
def rates(problem: Problem, beamformers: ArrayLike) -> Values:
    """Rates `[..., cell, user]` in bit/s/Hz of beamformers `[..., cell, user, tx, stream]`.

    They are scored as given, within the budget and the antenna limits or not, and outside JAX
    transformations in double precision. A rate is the mean over its subband, and counts `csi_error`
    as noise. With `served_by` they have a `bs` axis, and what lies outside the mask counts too.
    """
    sent = checking.as_sent(problem, beamformers)
    return pipeline.examine(instance.score, scaling_back.rates, *sent)


@full_precision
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
    sent = checking.as_sent(problem, beamformers)
    return pipeline.examine(instance.separate, scaling_back.streams, *sent)


@contextlib.contextmanager
def own_share(first: int) -> Iterator[None]:
    """Inside, this host solves by itself the part of a larger batch that begins at `first`."""
    token = _share_begins.set(first)
    try:
        yield
    finally:
        _share_begins.reset(token)
