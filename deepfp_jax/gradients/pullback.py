"""The gradient through `solve`, `rates` or `separate_streams`, for callers that are not JAX."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from deepfp_jax.gradients.envelope import with_arrays
from deepfp_jax.iteration import instance
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values
from deepfp_jax.solving import checking, forecast, pipeline, scaling_back
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.solving.plan import Plan, Solve
from deepfp_jax.solving.runtime import unchunked
from deepfp_jax.solving.scaling import Batch

GIVEN = "given"  # the name of the beamformers among the arrays


def of_solve(call: Call, names: list[str], cotangents: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The gradients in these arrays, for cotangents of some fields of the `Solution`."""
    plan, batch = call.plan, Batch(call.problem, None)
    double = forecast.any_needs_double(batch, plan.recipe.method, call.precision, plan.links)
    arguments = (call.problem, call.given, call.shared, cotangents)
    return unchunked.run(_Program(plan, tuple(names), double), double, *arguments)


def of_beamformers(
    problem: Problem, beamformers: Values, names: list[str], cotangents: dict[str, np.ndarray]
) -> list[np.ndarray]:
    """For the cotangent of their rates, or those of some fields of their `Streams`."""
    arguments = (*checking.as_sent(problem, beamformers), Shared(), cotangents)
    return unchunked.run(_Program(None, tuple(names), True), True, *arguments)


@dataclasses.dataclass(frozen=True)
class _Program:
    plan: Plan | None  # None for given beamformers
    names: tuple[str, ...]
    double: bool

    @property
    def modules(self) -> tuple[str, ...]:
        return (__name__, *(self.plan.modules if self.plan else ()))

    def __call__(
        self, problem: Problem, given: Array | None, shared: Shared, cotangents: dict[str, Array]
    ) -> list[Array]:
        precision = "double" if self.double else "single"

        def projected(arrays: dict[str, Any]) -> Any:
            arguments = (precision, with_arrays(problem, arrays), arrays.get(GIVEN, given), shared)
            if self.plan:
                solve = Solve(self.plan)
                found = pipeline.in_jax(solve, scaling_back.solution, *arguments)._asdict()
            elif "rates" in cotangents:
                found = {"rates": pipeline.in_jax(instance.score, scaling_back.rates, *arguments)}
            else:
                found = pipeline.in_jax(
                    instance.separate, scaling_back.streams, *arguments
                )._asdict()
            return sum((found[name] * x).real.sum() for name, x in cotangents.items())

        arrays = {name: given if name == GIVEN else getattr(problem, name) for name in self.names}
        gradients = jax.grad(projected)(arrays)
        return [gradients[name] for name in self.names]
