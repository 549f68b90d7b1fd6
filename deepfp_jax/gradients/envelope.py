"""The optimal value of each problem in a batch, and its slope in each entry of their arrays."""

import copy
import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.errors import InputError, warn
from deepfp_jax.gradients.lagrangian import value_and_lagrangian
from deepfp_jax.inputs import bands
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem, as_beamformers
from deepfp_jax.solution import Solution, Status, Values
from deepfp_jax.solving import pipeline
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.solving.runtime import chunks, programs, unchunked
from deepfp_jax.solving.scaling import Batch

CONTINUOUS = (
    *("channels", "power", "noise", "weights"),
    *("csi_error", "antenna_power", "min_rate", "max_rate"),
)
UNMET = (Status.MIN_RATE_UNMET, Status.INFEASIBLE)


class Optimum(NamedTuple):
    value: Values  # [...]
    slopes: dict[str, Values]  # by name, with all the batch's axes and JAX's complex convention
    solution: Solution


def find(call: Call, names: Collection[str]) -> Optimum:
    """Solves, and finds the slopes in the arrays `names`. `call` must carry no derivative."""
    plan, problem = call.plan, call.problem
    if not plan.iterations:
        raise InputError(
            "optimum needs an optimum, which a closed-form method or zero iterations do not give; "
            "use an iterative method, or differentiate solve itself"
        )
    solution = pipeline.solve(call)
    arguments = (problem, solution.beamformers)
    program = functools.partial(_Program, plan.objective, plan.modules[1], tuple(names))
    if pipeline.is_transformed(arguments):
        function = program(solution.wsr.dtype == np.float64)
        with programs.using(function, None, arguments, lambda _: jax.jit(function)) as (jitted, _):
            value, *slopes = jitted(*arguments)
    else:
        is_tied = plan.objective.equalises or {"min_rate", "max_rate"} & problem.fields.keys()
        double = bool(is_tied) or pipeline.any_needs_double(
            Batch(problem, None), plan.method, call.precision, None
        )
        value, *slopes = unchunked.run(program(double), double, *arguments)
    return Optimum(
        value.astype(solution.wsr.dtype), dict(zip(names, slopes, strict=True)), solution
    )


def warn_of_doubts(statuses: np.ndarray, is_traced: bool = False) -> None:
    """`optimum` returns no status. On the host, `solve` has warned of numerical trouble."""
    for status in map(Status, np.unique(statuses)):
        count = f"in {np.sum(statuses == status)} of {statuses.size} problems"
        if status in UNMET:
            warn(
                f"min_rate is not met {count}, so they have no optimum. Their value is that of the "
                "closest answer, and their gradient leads towards meeting the floors; lower the "
                "floors, or raise the power"
            )
        elif status == Status.ITERATION_LIMIT or (status != Status.OK and is_traced):
            warn(f"the optimum and its gradient are in doubt {count}: {status.advice}")


def by_entry(problem: Problem, name: str, values: Any) -> Any:
    """One value for each problem, against the slopes of this array."""
    if name != "channels":
        return values[(..., *[None] * len(problem.shape_of(name)))]
    if problem.subband:
        values = values[..., bands.subband_of(problem.channels.shape[-6], problem.subband)]
    return values[(..., *[None] * 5)]


def summed_to(shape: tuple[int, ...], slopes: Any) -> Any:
    """The slopes in an array of this shape, which was broadcast."""
    extra = slopes.ndim - len(shape)
    axes = [n for n, size in enumerate(slopes.shape) if n < extra or shape[n - extra] != size]
    return (slopes.sum(tuple(axes)) if axes else slopes).reshape(shape)


def with_arrays(problem: Problem, arrays: dict[str, Any]) -> Problem:
    """Unchecked. The cost of power follows the budgets."""
    problem = copy.copy(problem)
    vars(problem).update(arrays)
    if problem.power_cost is not None:
        vars(problem).update(power_cost=problem.power)
    return problem


@dataclasses.dataclass(frozen=True)
class _Program:
    objective: Objective
    module: str  # the objective's
    names: tuple[str, ...]
    double: bool

    @property
    def modules(self) -> tuple[str, ...]:
        return (__name__, self.module)

    @property
    def label(self) -> str:
        return repr([__name__, self.module, self.names, self.double])

    def __call__(self, problem: Problem, beamformers: Array) -> list[Array]:
        shape = beamformers.shape[: len(self._batch(problem, beamformers).shape)]

        def total(arrays: dict[str, Array]) -> tuple[Array, Array]:
            batch = self._batch(with_arrays(problem, arrays), beamformers)
            instances = batch.scaled(batch.everything, self.double)
            # Scaling has divided these by their largest entry.
            top = batch.whole("weights").max((-2, -1), keepdims=True)
            instances = instances._replace(
                weights=(instances.weights * top).astype(instances.weights.dtype)
            )
            if instances.power_cost is not None:
                instances = instances._replace(
                    power_cost=batch.whole("power").astype(instances.weights.dtype)
                )
            one = functools.partial(value_and_lagrangian, self.objective)
            values, lagrangians = chunks.map_on_device(one, instances, batch.entries, False)
            return lagrangians.sum(), values.reshape(shape)

        def widened(name: str) -> Array:
            given = getattr(problem, name)
            whole = jnp.broadcast_shapes(
                by_entry(problem, name, np.empty(shape)).shape, given.shape
            )
            core = () if name == "channels" else problem.shape_of(name)
            return jnp.broadcast_to(given * 1.0, jnp.broadcast_shapes(whole, core))

        slopes, values = jax.grad(total, has_aux=True)({n: widened(n) for n in self.names})
        return [values, *(slopes[name] for name in self.names)]

    @staticmethod
    def _batch(problem: Problem, beamformers: Array) -> Batch:
        return Batch(problem, as_beamformers("beamformers", beamformers, problem)[0], jnp)
