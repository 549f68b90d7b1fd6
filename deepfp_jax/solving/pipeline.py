"""Takes a checked and planned problem through the last three steps: scale, run, scale back.

On the host they work in NumPy, and each chunk is scaled when it is about to run. Under a JAX
transformation they are traced as one program.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, find_top_trace
from jax.interpreters import mlir

from deepfp_jax.algorithms import mistakes
from deepfp_jax.algorithms.base import Method
from deepfp_jax.inputs.arrays import is_traced
from deepfp_jax.iteration.instance import Shared
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Solution, Values
from deepfp_jax.solving import forecast, padding, running, scaling, scaling_back
from deepfp_jax.solving.plan import Plan, SolveAndGoOn
from deepfp_jax.solving.runtime import programs
from deepfp_jax.solving.runtime.chunks import OfOne
from deepfp_jax.solving.scaling import Batch

ScaleBack = Callable[[Batch, Any], Any]
# Inside `jit`, even this operation on nothing gives a tracer. Outside, it compiles nothing.
_probe = Primitive("deepfp_probe")
_probe.def_impl(lambda: np.float32(0))
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: jnp.float32(0), multiple_results=False))


class Call(NamedTuple):
    """The arguments of `solve`, checked and planned."""

    plan: Plan
    shared: Shared
    problem: Problem  # with the fields of the goal
    given: "Values | None"
    precision: str | None
    trace: bool
    fixed: Callable[[], Plan]  # for the same arguments, with iterations that have a derivative
    is_unpatched: bool  # What was kept from earlier calls then still holds.

    def with_fixed_layers(self) -> "Call":
        return self._replace(plan=self.fixed()) if self.plan.adapts else self


def is_transformed(*values: object) -> bool:
    """Whether JAX traces any of these values, or the code that holds them."""
    if type(find_top_trace(())).__name__ == "EvalTrace":  # It is far quicker to ask.
        return False
    return is_traced(values, _probe.bind())


def solve(call: Call, first: int | None = None, has_derivative: bool = True) -> Solution:
    """With `first`, this host solves by itself the part of a larger batch that begins there.

    Under a JAX transformation a derivative may follow, unless the caller rules that out.
    """
    plan, shared, problem, given, precision, trace, _, is_unpatched = call
    if is_transformed(problem, given, shared):
        whole = SolveAndGoOn(call.with_fixed_layers().plan if has_derivative else plan)
        solution = _traced(whole, scaling_back.solution, precision, problem, given, shared)
        return solution if trace else solution._replace(trace=None)
    draws = plan.recipe.start == "random" or plan.recipe.starts > 1
    local, first = first is not None, (first or 0) if draws else None
    if given is None and is_unpatched:
        batch = scaling.kept_batch(problem, first, plan.users)
    else:
        batch = Batch(problem, given, np, first, plan.users)
    shared = shared if draws else Shared(shared.params, None, shared.tol)
    found = running.solved(plan, shared, batch, precision, trace, local, is_unpatched)
    if not plan.modules[1].startswith("deepfp_jax."):  # The method is the user's.
        mistakes.warn_of_overspending(np.asarray(found.solution.beamformers))
    solution = scaling_back.solution(batch, found)
    solution.methods = _methods(plan.names)[found.hands_over].reshape(batch.shape)
    return solution


@functools.lru_cache(maxsize=64)
def _methods(names: tuple[str, ...]) -> np.ndarray:
    """By the number of hand-overs, the methods that ran."""
    return np.array(list(itertools.accumulate(names, "{}, {}".format)), object)


def examine(function: OfOne, scale_back: ScaleBack, problem: Problem, beamformers: Values) -> Any:
    """A function of given beamformers, such as their rates."""
    if is_transformed(problem, beamformers):
        return _traced(function, scale_back, None, problem, beamformers, Shared())
    streams = beamformers.shape[-1]
    batch = Batch(problem, beamformers, np, None, padding.users_for(problem, streams))
    return scale_back(batch, running.applied(function, batch, streams, double=True))


def improve(
    function: OfOne,
    method: Method,
    problem: Problem,
    beamformers: np.ndarray,
    precision: str | None,
    links: int | None,
) -> tuple[np.ndarray, ...]:
    """A function from given beamformers to new ones and further results, on the host."""
    streams = beamformers.shape[-1]
    batch = Batch(problem, beamformers, np, None, padding.users_for(problem, streams))
    double = forecast.any_needs_double(batch, method, precision, links)
    return scaling_back.beamformers_and_more(
        batch, running.applied(function, batch, streams, double)
    )


def in_jax(
    function: OfOne,
    scale_back: ScaleBack,
    precision: str | None,
    problem: Problem,
    given: "Values | None",
    shared: Shared,
    first: Any = 0,
) -> Any:
    """The three steps, for JAX to trace. Random starts are numbered from `first`."""
    batch = Batch(problem, given, jnp, first)
    return scale_back(batch, running.traced(function, shared, batch, precision))


def _traced(function: OfOne, scale_back: ScaleBack, precision: str | None, *arguments: Any) -> Any:
    """Under a bare `vmap` or `grad`, JAX would compile and keep each small operation by itself."""
    whole = functools.partial(in_jax, function, scale_back, precision)
    return programs.call(
        function, precision, arguments, lambda _: jax.jit(whole), lambda x: x(*arguments)
    )[1]
