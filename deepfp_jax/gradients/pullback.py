"""The gradient through `solve`, `rates` or `separate_streams`, for callers that are not JAX."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from deepfp_jax.gradients.envelope import summed_to
from deepfp_jax.iteration import instance
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.problem import Problem
from deepfp_jax.problem.beamformers import beamformer_axes
from deepfp_jax.solution import Values
from deepfp_jax.solving import draws, forecast, pipeline, scaling_back
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.solving.plan import Plan, Solve
from deepfp_jax.solving.runtime import memory
from deepfp_jax.solving.scaling import Batch

GIVEN = "given"  # the name of the beamformers among the arrays
Cotangents = dict[str, np.ndarray]


def of_solve(call: Call, names: list[str], cotangents: Cotangents) -> list[np.ndarray]:
    """The gradients in these arrays, for cotangents of some fields of the `Solution`."""
    plan, batch = call.plan, Batch(call.problem, None)
    double = forecast.any_needs_double(batch, plan.recipe.method, call.precision, plan.links)
    # The padded sizes follow the length of the batch, and a traced solve has no use for them.
    program = _Program(plan._replace(users=0, width=None, recomputes=True), tuple(names), double)
    return _by_draw(program, call.shared, call.problem, call.given, cotangents)


def of_beamformers(
    problem: Problem, beamformers: Values, names: list[str], cotangents: Cotangents
) -> list[np.ndarray]:
    """For the cotangent of their rates, or those of some fields of their `Streams`."""
    return _by_draw(_Program(None, tuple(names), True), Shared(), problem, beamformers, cotangents)


def _by_draw(
    program: "_Program", shared: Shared, problem: Problem, given: Any, cotangents: Cotangents
) -> list[np.ndarray]:
    batch, plan, spread = Batch(problem, given), program.plan, None
    if given is not None:
        core = (*beamformer_axes(problem), given.shape[-1])
        spread = np.broadcast_to(given, batch.shape + core)
    shape = draws.shape_of(problem, batch)
    firsts = np.arange(batch.count, dtype=np.uint32).reshape(*shape, -1)[..., 0]
    listed = draws.listed(problem, batch, spread, firsts, cotangents)
    # The backward pass keeps what each step has received, unless it may stop early.
    steps = plan.recipe.iterations if plan and shared.tol is None else 0
    sizes, links = batch.arrangement.solved, batch.arrangement.links
    streams = plan.streams if plan else given.shape[-1]
    least = memory.least_bytes(sizes, streams, program.double, 0, links, steps) * batch.subcarriers
    found = draws.on_host(
        program, shared, listed, batch, program.double, least, "the backward pass for"
    )
    arrays = (given if name == GIVEN else getattr(problem, name) for name in program.names)
    pairs = zip(arrays, found, strict=True)
    return [summed_to(x.shape, slopes.reshape(shape + slopes.shape[1:])) for x, slopes in pairs]


@dataclasses.dataclass(frozen=True)
class _Program:
    plan: Plan | None  # None for given beamformers
    names: tuple[str, ...]
    double: bool

    @property
    def modules(self) -> tuple[str, ...]:
        return (__name__, *(self.plan.modules if self.plan else ()))

    def __call__(self, shared: Shared, draw: tuple) -> list[Array]:
        problem, given, first, cotangents = draw
        precision = "double" if self.double else "single"

        def projected(arrays: dict[str, Any]) -> Any:
            moved = draws.with_arrays(problem, arrays)
            arguments = (precision, moved, arrays.get(GIVEN, given), shared, first)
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
