"""The optimal value of each problem in a batch, and its slope in each entry of their arrays."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.errors import InputError, warn
from deepfp_jax.gradients import kkt
from deepfp_jax.gradients.lagrangian import lagrangian_and_value
from deepfp_jax.inputs import bands
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem
from deepfp_jax.problem.beamformers import as_beamformers
from deepfp_jax.solution import Solution, Status, Values
from deepfp_jax.solving import draws, forecast, pipeline
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.solving.runtime import layout, programs
from deepfp_jax.solving.scaling import Batch

CONTINUOUS = (
    *("channels", "power", "noise", "weights"),
    *("csi_error", "antenna_power", "min_rate", "max_rate"),
)
_BYTES_PER_ENTRY = 32  # of the channels: as given and scaled, and the slopes of both
UNMET = (Status.MIN_RATE_UNMET, Status.INFEASIBLE)


class Optimum(NamedTuple):
    value: Values  # [...]
    slopes: dict[str, Values]  # by name, with all the batch's axes and JAX's complex convention
    solution: Solution


def find(call: Call, names: Collection[str]) -> Optimum:
    """Solves, and finds the slopes in the arrays `names`. `call` must carry no derivative."""
    plan, problem = call.plan, call.problem
    if not plan.recipe.iterations:
        raise InputError(
            "optimum needs an optimum, which a closed-form method or zero iterations do not give; "
            "use an iterative method, or differentiate solve itself"
        )
    solution = pipeline.solve(call, has_derivative=False)
    given, _ = as_beamformers("beamformers", solution.beamformers, problem)
    program = functools.partial(_Program, plan.objective, plan.modules[0], tuple(names))
    found: list[Any]
    if pipeline.is_transformed(problem, given):
        found = _traced(program(solution.wsr.dtype == np.float64), problem, given)
    else:
        batch = Batch(problem, given)
        double = kkt.is_needed(plan.objective, problem) or forecast.any_needs_double(
            batch, plan.recipe.method, call.precision, None
        )
        found = _on_host(program(double), problem, given, batch)
        # The user's units may not fit in single. The channels' slopes fit if the others do.
        small = (x for name, x in zip(("value", *names), found, strict=True) if name != "channels")
        if not (double or all(np.isfinite(x).all() for x in small)):
            found = _on_host(program(True), problem, given, batch)
    shape = solution.wsr.shape[:-1] if problem.subband else solution.wsr.shape
    value, *slopes = (x.reshape(shape + x.shape[1:]) for x in found)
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


def pulled_back(slopes: Any, cotangent: Any, shape: tuple[int, ...], subband: int | None) -> Any:
    """The gradient of sum(cotangent * value) in an array of this shape, which was broadcast.

    With `subband`, the array has subcarriers where the value has subbands.
    """
    if subband:
        cotangent = cotangent[..., bands.subband_of(slopes.shape[cotangent.ndim - 1], subband)]
    terms = slopes * cotangent[(..., *[None] * (slopes.ndim - cotangent.ndim))]
    return summed_to(shape, terms)


def summed_to(shape: tuple[int, ...], terms: Any) -> Any:
    """The gradient in an array of this shape, from that in its broadcast."""
    extra = terms.ndim - len(shape)
    axes = [n for n, size in enumerate(terms.shape) if n < extra or shape[n - extra] != size]
    return (terms.sum(tuple(axes)) if axes else terms).reshape(shape)


@dataclasses.dataclass(frozen=True)
class _Program:
    objective: Objective
    module: str  # the objective's
    names: tuple[str, ...]
    double: bool

    @property
    def modules(self) -> tuple[str, ...]:
        return (__name__, self.module)

    def __call__(self, _: Shared, solved: tuple[Problem, Array]) -> list[Array]:
        """The value and the slopes of one draw, with all its subbands."""
        problem, given = solved

        def total(arrays: dict[str, Array]) -> tuple[Array, Array]:
            batch = Batch(draws.with_arrays(problem, arrays), given, jnp)
            instances = batch.scaled(batch.everything, self.double)
            # Scaling has divided these by their largest entry.
            real, top = instances.weights.dtype, batch.whole("weights").max((-2, -1), keepdims=True)
            instances = instances._replace(weights=instances.weights * top.astype(real))
            if instances.power_cost is not None:
                instances = instances._replace(power_cost=batch.whole("power").astype(real))
            one = functools.partial(lagrangian_and_value, self.objective)
            lagrangians, values = layout.map_on_device(one, instances, batch.entries, False)
            return lagrangians.sum(), values.reshape(batch.shape)

        moving = {name: 1.0 * getattr(problem, name) for name in self.names}
        slopes, values = jax.grad(total, has_aux=True)(moving)
        return [values, *(slopes[name] for name in self.names)]


def _traced(function: _Program, *arguments: Any) -> list[Array]:
    def whole(problem: Problem, given: Array) -> list[Array]:
        batch, one = Batch(problem, given, jnp), functools.partial(function, Shared())
        return layout.map_on_device(one, draws.listed(problem, batch, given), batch.entries, False)

    return programs.call(
        function, None, arguments, lambda _: jax.jit(whole), lambda x: x(*arguments)
    )[1]


def _on_host(function: _Program, problem: Problem, given: Values, batch: Batch) -> list[np.ndarray]:
    listed, least = draws.listed(problem, batch, given), _BYTES_PER_ENTRY * batch.entries
    return draws.on_host(
        function, Shared(), listed, batch, function.double, least, "the gradient for"
    )
