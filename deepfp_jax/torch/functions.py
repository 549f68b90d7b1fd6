"""The library's functions as nodes of PyTorch's autograd.

For a complex array, PyTorch's gradient is the conjugate of JAX's. So gradients are conjugated on
the way in and on the way out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch

from deepfp_jax import precoding
from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.registry import DEFAULT_METHOD, MethodLike
from deepfp_jax.errors import InputError
from deepfp_jax.gradients import envelope, pullback
from deepfp_jax.linalg import full_precision
from deepfp_jax.solution import Solution, Streams
from deepfp_jax.solving import api, checking, pipeline
from deepfp_jax.solving.pipeline import Call
from deepfp_jax.torch.problem import TENSORS, Problem, as_numpy, require_plain_autograd

# From the cotangents of the results, by name, to the gradients of the tensors, in JAX's convention.
Backward = Callable[[dict[str, np.ndarray]], list[np.ndarray]]
_DOUBLE = (torch.float64, torch.complex128)


@torch.compiler.disable
@full_precision
def solve(
    problem: Problem,
    method: MethodLike = DEFAULT_METHOD,
    streams: int | None = None,
    **options: Any,
) -> Solution:
    """As `deepfp_jax.solve`, with tensors in the `Solution`.

    `beamformers`, `rates`, `wsr` and `trace` have the true gradient through the layers or
    iterations. The first backward pass compiles for a long time. Where only the objective's value
    is needed, `optimum` is much quicker. If a tensor needs a gradient, the default runs its usual
    number of layers, as under `jax.grad`.
    """
    call = _prepared(api.prepare, problem, options | {"method": method, "streams": streams})
    tensors = _needing_gradient(problem, options | {pullback.GIVEN: options.get("init")})
    if call.given is None:  # The method ignores it.
        tensors.pop(pullback.GIVEN, None)
    if tensors:
        call = call.with_fixed_layers()
        call = call._replace(problem=_copied(call.problem), given=_copied(call.given))
        if not models.is_shipped(call.shared.params):
            call = call._replace(shared=_copied(call.shared))
    solved = pipeline.solve(call)
    found = {name: x for name, x in solved._asdict().items() if x is not None}
    solution = Solution(
        **_node(problem, found, tensors, lambda x: pullback.of_solve(call, list(tensors), x))
    )
    solution.methods = solved.methods
    return solution


@torch.compiler.disable
@full_precision
def rates(problem: Problem, beamformers: Any) -> torch.Tensor:
    """As `deepfp_jax.rates`, with a gradient in the beamformers and in the problem."""
    return _examined(lambda *given: {"rates": api.rates(*given)}, problem, beamformers)["rates"]


@torch.compiler.disable
@full_precision
def optimum(problem: Problem, **solve_options: Any) -> torch.Tensor:
    """As `deepfp_jax.optimum`: the objective's value, with the envelope gradient."""
    call = _prepared(api.prepare_optimum, problem, solve_options)
    tensors = _needing_gradient(problem, solve_options)
    value, slopes, solution = envelope.find(call, tensors)
    envelope.warn_of_doubts(np.asarray(solution.status))

    def backward(cotangents: dict[str, np.ndarray]) -> list[np.ndarray]:
        core, subbands = call.problem, {"channels": call.problem.subband}
        return [
            envelope.pulled_back(
                x, cotangents["value"], getattr(core, name).shape, subbands.get(name)
            )
            for name, x in slopes.items()
        ]

    return _node(problem, {"value": value}, tensors, backward)["value"]


@torch.compiler.disable
def precode(
    H: Any,
    power: Any,
    noise: Any,
    weights: Any = 1.0,
    *,
    layout: str = precoding.MATRIX,
    conjugate: bool | None = None,
    **options: Any,
) -> precoding.Precoding:
    """As `deepfp_jax.precode`. `precoder`, `sinr` and `rates` have the gradient of `solve`."""
    given = options | {"power": power, "noise": noise, "weights": weights}
    return precoding.precode_with(TENSORS, solve, _separate_streams, H, layout, conjugate, given)


@full_precision
def _separate_streams(problem: Problem, beamformers: torch.Tensor) -> Streams:
    return Streams(**_examined(lambda *x: api.separate_streams(*x)._asdict(), problem, beamformers))


def _examined(
    function: Callable[..., dict[str, Any]], problem: Problem, beamformers: Any
) -> dict[str, Any]:
    """A function of given beamformers, as a node."""
    arguments = _in_numpy(problem), as_numpy("beamformers", beamformers)
    tensors = _needing_gradient(problem, {pullback.GIVEN: beamformers})
    for unused in ("power", "weights", "antenna_power"):
        tensors.pop(unused, None)
    results = function(*arguments)
    kept, sent = _copied(checking.as_sent(*arguments)) if tensors else arguments
    backward = functools.partial(pullback.of_beamformers, kept, sent, list(tensors))
    return _node(problem, results, tensors, backward)


def _copied(arrays: Any) -> Any:
    """For the backward pass. The user may overwrite an array before it, unseen by PyTorch."""
    return jax.tree.map(np.array, arrays)


def _in_numpy(problem: Problem) -> Any:
    require_plain_autograd()
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem of deepfp_jax.torch, not {type(problem).__module__}."
            f"{type(problem).__name__}; use deepfp_jax.torch.Problem(channels, power, noise)"
        )
    return problem.in_numpy()


def _prepared(prepare: Callable[..., Call], problem: Problem, options: dict[str, Any]) -> Call:
    core = _in_numpy(problem)
    options = {name: x if name == "model" else as_numpy(name, x) for name, x in options.items()}
    if options.get("precision") is None and _place(problem).dtype in _DOUBLE:
        options["precision"] = "double"
    return prepare(core, **options)


def _place(problem: Problem) -> torch.Tensor:
    """The tensor whose device and precision the results take."""
    tensors = (x for x in problem.arguments.values() if isinstance(x, torch.Tensor))
    return problem.channels if torch.is_tensor(problem.channels) else next(tensors, torch.empty(0))


def _needing_gradient(problem: Problem, more: dict[str, Any]) -> dict[str, torch.Tensor]:
    names, given = (*envelope.CONTINUOUS, pullback.GIVEN), problem.arguments | more
    needs = [name for name in names if getattr(given.get(name), "requires_grad", False)]
    return {name: given[name] for name in needs if torch.is_grad_enabled()}


def _node(
    problem: Problem, results: dict[str, Any], tensors: dict[str, torch.Tensor], backward: Backward
) -> dict[str, Any]:
    def in_given_axes(cotangents: dict[str, np.ndarray]) -> list[np.ndarray]:
        return list(map(problem.in_given_axes, tensors, backward(cotangents)))

    found = _Node.apply(_place(problem).detach(), results, in_given_axes, *tensors.values())
    return dict(zip(results, found, strict=True))


class _Node(torch.autograd.Function):
    """Results that are already known, and the way back from them."""

    @staticmethod
    def forward(
        context: Any, like: torch.Tensor, results: dict, backward: Backward, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        context.names, context.back = list(results), full_precision(backward)
        context.save_for_backward(*tensors)  # PyTorch then notices a change in place.
        context.set_materialize_grads(False)
        real = torch.float64 if like.dtype in _DOUBLE else torch.float32
        kinds = {"f": real, "c": real.to_complex()}
        arrays = (np.require(x, requirements="W") for x in results.values())
        return tuple(torch.from_numpy(x).to(like.device, kinds.get(x.dtype.kind)) for x in arrays)

    @staticmethod
    def backward(context: Any, *cotangents: torch.Tensor | None) -> tuple:
        if torch.is_grad_enabled():
            raise InputError(
                "deepfp_jax.torch has no second derivatives; leave create_graph out, or use "
                "deepfp_jax.solve in JAX"
            )
        tensors, pairs = context.saved_tensors, zip(context.names, cotangents, strict=True)
        given = {n: np.conj(as_numpy(f"the gradient of {n}", x)) for n, x in pairs if x is not None}
        if not given:
            return (None,) * (3 + len(tensors))
        gradients = (
            torch.from_numpy(np.array(np.conj(gradient), copy=None)).reshape(x.shape).to(x)
            for gradient, x in zip(context.back(given), tensors, strict=True)
        )
        return None, None, None, *gradients
