"""`optimise`: its arguments, its batch, and its results in the user's axes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.errors import InputError, require_count, require_positive, warn
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.linalg import full_precision
from deepfp_jax.optimising import arguments, goal, precoders
from deepfp_jax.optimising.goal import Point
from deepfp_jax.optimising.program import Answer, Draw, Program, Settings
from deepfp_jax.optimising.survey import ALLOWED
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Solution, Status
from deepfp_jax.solving import checking
from deepfp_jax.solving.runtime import chunks
from deepfp_jax.solving.scaling import Batch

_METRIC_COPIES = 4


class Optimised(NamedTuple):
    """What `optimise` returns, in double precision. `...` stands for the problem's leading axes.

    Attributes:
      value: `[...]`, the objective.
      precoder: `[..., bs * tx, stream]`, as in `Point`.
      variables: shaped like their start, behind the leading axes.
      violation: `[...]`, the largest of (low - high) / max(|low|, |high|) over the constraints, or
        zero if all hold.
      solution: the users' beamformers and rates, and each problem's `status`.
    """

    value: np.ndarray
    precoder: np.ndarray
    variables: Any
    violation: np.ndarray
    solution: Solution


@full_precision
def optimise(
    problem: Problem,
    objective: Callable[[Point, Any], Any],
    subject_to: Callable[[Point, Any], Any] | None = None,
    data: Any = None,
    variables: Any = None,
    extra_streams: int = 0,
    cancelled: bool = False,
    init: Any = None,
    starts: int = 1,
    *,
    streams: int | None = None,
    tol: float = 1e-5,
    iterations: int = 2000,
    key: int | jax.Array | None = None,
) -> Optimised:
    """Maximises an objective of your own, under constraints of your own and within the budgets.

    It finds a local optimum, by an augmented Lagrangian around L-BFGS. The status is OK if the
    constraints hold to 0.1% and the point is stationary. Otherwise it is `CONSTRAINT_UNMET` or
    `ITERATION_LIMIT`, with a warning.

    Args:
      problem: channels, budgets, noise and any conditions. Its weights shape only the start.
      objective: from one problem's `Point` and `data` to a real number, written with `jax.numpy`.
      subject_to: from the same to a list of pairs `(low, high)`, which broadcast. Each asks for
        low <= high.
      data: arrays, or any pytree of them, that begin with the problem's leading axes. The functions
        get one problem's part.
      variables: the start of further real unknowns, for one problem: an array or any pytree.
      extra_streams: streams that belong to no user, such as a radar signal or a common stream.
        Every station may send them.
      cancelled: the users remove the extra streams, which then do not interfere.
      init: the start: a method's name, beamformers or a precoder. It need not be feasible. By
        default it is the answer of `solve`.
      starts: optimise from this many starts, and keep the best. The further ones are random.
      streams: per user, as in `solve`.
      tol: a point is stationary if the gain that remains is estimated at no more than this share.
      iterations: the most steps from each start.
      key: a seed or JAX key for the random starts.

    Raises:
      InputError: for arguments and functions that cannot be served, with the cause and the cure.

    Example:
      >>> import numpy as np, deepfp_jax as dfp
      >>> problem = dfp.Problem.from_matrix(np.eye(2), power=10.0, noise=1.0)
      >>> found = dfp.optimise(
      ...     problem,
      ...     lambda point, _: point.rates.sum(),
      ...     subject_to=lambda point, _: [((abs(point.precoder[0]) ** 2).sum(), 3.0)],
      ... )
      >>> found.solution.rates.round(2)
      array([2., 3.])
    """
    arguments.require_served(problem, data, variables, init)
    require_count("extra_streams", extra_streams, least=0)
    require_count("starts", starts)
    require_count("iterations", iterations, least=0)
    require_positive("tol", tol)
    key_data, variables = checking.key_data(key), arguments.as_variables(variables)
    beamformers, extra = arguments.as_start(problem, init, streams, extra_streams)
    batch = Batch(problem, beamformers, np, None)
    data = arguments.as_data(data, batch.shape)
    users, streams = problem.user_shape, beamformers.shape[-1]
    columns = int(np.prod(users)) * streams + extra_streams

    with jax.enable_x64():
        shaped = jax.ShapeDtypeStruct
        point = Point(
            shaped(users, float),
            shaped((extra.shape[-2], columns), complex),
            shaped((problem.stations,), float),
            variables,
        )
        one = jax.tree.map(lambda x: shaped(x.shape[len(batch.shape) :], x.dtype), data)
        traced, captured = goal.traced(objective, subject_to, point, one)
        settings = Settings(captured, variables, *map(np.array, (starts, iterations, float(tol))))
        extra = np.broadcast_to(extra, batch.shape + extra.shape[-2:])
        program, shared = Program(traced, users, bool(cancelled)), Shared(settings, key_data)  # type: ignore[arg-type]
        leaves = _run(program, shared, batch, extra, data, streams)
    structure = jax.tree.structure(Answer(point, 0, 0, 0, 0))
    answer = jax.tree.unflatten(structure, [x.reshape(batch.shape + x.shape[1:]) for x in leaves])
    return _results(problem, answer, streams, traced.has_kinks)


def _run(
    program: Program, shared: Shared, batch: Batch, extra: np.ndarray, data: Any, streams: int
) -> list[np.ndarray]:
    def load(indices: np.ndarray) -> Any:
        places = np.unravel_index(indices, batch.shape) if batch.shape else None
        own = jax.tree.map(lambda x: x[places], (extra, data))
        return Draw(batch.scaled(indices, True), batch.fields_of(indices)["power"], *own)

    cells, users, _, antennas = batch.arrangement.solved
    matrices = cells * users * streams * antennas**2 + extra.shape[-1] * extra.shape[-2] ** 2
    least = batch.arrangement.least_bytes(streams, True) * batch.subcarriers
    least += 16 * _METRIC_COPIES * matrices
    what, leaves = f"optimise for {batch.description}", list[np.ndarray]()
    work = chunks.Work(program, shared, load, batch.count, batch.entries, least, what)
    work.run([batch.everything], functools.partial(chunks.gather, leaves, batch.count))
    return leaves


def _results(problem: Problem, answer: Answer, streams: int, has_kinks: bool) -> Optimised:
    point, value, violation, is_stationary, steps = answer
    failures = {
        Status.BREAKDOWN: np.isnan(value),
        Status.CONSTRAINT_UNMET: violation > ALLOWED,
        Status.ITERATION_LIMIT: ~is_stationary,
    }
    status = np.select(list(failures.values()), list(failures), Status.OK).astype(np.int32)
    _report(status, has_kinks)
    weighted = problem.weights * point.rates.reshape(*value.shape, *problem.sizes[:2])
    beamformers = precoders.as_beamformers(problem, point.precoder, streams)
    solution = Solution(
        beamformers, point.rates, weighted.sum((-2, -1)), steps, is_stationary, status
    )
    return Optimised(value, point.precoder, point.variables, violation, solution)


def _report(status: np.ndarray, has_kinks: bool) -> None:
    not_finite = (
        "the objective, a constraint or a gradient is not finite at the start; look for a "
        "logarithm or a root of zero or less, and for a division by zero, also in the start of "
        "variables"
    )
    if (status == Status.BREAKDOWN).all():
        raise InputError(not_finite)
    kink = (
        "a min or max has a kink, at which no point is stationary. In place of rates.min(), pass "
        "variables=0.0, maximise point.variables, and add the pair (point.variables, point.rates)"
    )
    limit = "the point is not stationary; raise iterations or tol, and use smooth functions"
    advice = {Status.BREAKDOWN: not_finite, Status.ITERATION_LIMIT: kink if has_kinks else limit}
    for failure in map(Status, np.unique(status[status != Status.OK])):
        count = f"{(status == failure).sum()} of {status.size} problems"
        warn(f"{failure.name} for {count}: {advice.get(failure, failure.advice)}")
