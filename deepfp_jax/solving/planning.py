"""Turns the arguments of `solve` into a checked plan."""

import numbers
import os
from typing import Any

import jax
import numpy as np

from deepfp_jax import models
from deepfp_jax.algorithms import registry
from deepfp_jax.algorithms.base import Architecture, Method
from deepfp_jax.errors import InputError, require_choice, require_count, require_positive
from deepfp_jax.problem import Problem, Sizes, as_beamformers, is_traced
from deepfp_jax.solving.driver import Plan

_DEFAULT_ITERATIONS = 100
_ITERATION_CAP_WITH_TOL = 1000


def choose_streams(streams: int | None, sizes: Sizes) -> int:
    if streams is None:
        return min(2, sizes.rx, sizes.tx)
    require_count("streams", streams)
    if streams > min(sizes.rx, sizes.tx):
        raise InputError(
            f"{streams} streams do not fit {sizes.rx} receive and {sizes.tx} transmit antennas; "
            f"ask for at most {min(sizes.rx, sizes.tx)}"
        )
    return int(streams)


def choose_model(name: str, model: Any, sizes: Sizes, streams: int) -> models.Model:
    if model is None:
        model = models.shipped_model(name, sizes.cells)
    elif isinstance(model, str | os.PathLike):
        model = models.load_model(model)
    elif not isinstance(model, models.Model):
        raise InputError(f"model is a {type(model).__name__}; give a path or use load_model")
    if (trained := model.architecture.method) != name:
        raise InputError(f"this model was trained for {trained}, not {name}; use method {trained}")
    models.require_fit(model.architecture, sizes, streams)
    return model


def default_iterations(method: Method, architecture: Architecture | None, has_tol: bool) -> int:
    if method.step is None:
        return 0
    if has_tol:
        return _ITERATION_CAP_WITH_TOL
    if method.learned and architecture:
        return architecture.layers + method.learned.final_steps
    return _DEFAULT_ITERATIONS


def make_plan(
    problem: Problem,
    name: str,
    *,
    streams: int | None = None,
    iterations: int | None = None,
    has_tol: bool = False,
    init: Any = None,
    model: Any = None,
    bound: str | None = None,
) -> tuple[Plan, Any, Any]:
    """Returns the plan, the model's parameters if any, and the given beamformers if any."""
    name = registry.canonical(name)
    method = registry.lookup(name) if bound is None else _bounded_fastfp(name, bound)
    start, given = method.start, None
    if isinstance(init, str):
        require_choice("init", init, ("matched", "random"))
        start = init
    elif init is not None:
        start, given = "given", as_beamformers("init", init, problem)
        if streams not in (None, given.shape[-1]):
            raise InputError(f"init has {given.shape[-1]} streams, not {streams}; drop `streams`")
        streams = given.shape[-1]
    streams = choose_streams(streams, problem.sizes)
    method.check(problem.sizes, streams)

    architecture, params = None, None
    if method.learned or model is not None:
        models.learned_part(name)
        model = choose_model(name, model, problem.sizes, streams)
        architecture, params = model.architecture, model.params
    if iterations is not None:
        require_count("iterations", iterations, least=0)
    if method.step is None:
        start, given, iterations = method.start, None, 0
    elif iterations is None:
        iterations = default_iterations(method, architecture, has_tol)
    return Plan(method, streams, int(iterations), start, architecture), params, given


def key_data(key: Any) -> Any:
    """The raw form of a seed or a JAX key."""
    if key is None or isinstance(key, numbers.Integral):
        require_count("key", key or 0, least=0)
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    try:
        data: Any = jax.random.key_data(key)
    except (TypeError, ValueError):
        data = np.empty(0)
    if data.shape != (2,):
        raise InputError("key is not a seed or one key; give an integer or jax.random.key(seed)")
    return data


def tolerance(tol: Any) -> Any:
    if tol is None or is_traced(tol):
        return tol
    require_positive("tol", tol)
    return np.float32(tol)


def _bounded_fastfp(name: str, bound: str) -> Method:
    from deepfp_jax.algorithms.fastfp import BOUNDS

    if name != "fastfp":
        raise InputError(f"bound is an option of fastfp, not of {name}; leave it out")
    require_choice("bound", bound, BOUNDS)
    return BOUNDS[bound]
