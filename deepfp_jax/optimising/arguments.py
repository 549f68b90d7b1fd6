"""Checks the arguments of `optimise` other than its functions."""

from typing import Any

import jax
import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.inputs.arrays import as_array, as_unknowns, require_finite
from deepfp_jax.optimising import precoders
from deepfp_jax.problem import Problem
from deepfp_jax.problem.beamformers import as_beamformers
from deepfp_jax.solution import Values
from deepfp_jax.solving import api, checking, pipeline


def require_served(problem: Problem, *others: Any) -> None:
    checking.require_problem(problem)
    if pipeline.is_transformed(problem, *others):
        raise InputError("optimise runs its own batch; call it outside jit, vmap and grad")
    if problem.grid:
        raise InputError(
            "optimise needs the channel of every station to every user; give a Problem that was "
            "not made by from_links"
        )
    if np.isinf(problem.power).any():
        raise InputError("power holds inf; give optimise a finite budget, however large")


def as_variables(start: Any) -> Any:
    def checked(values: Any) -> Values:
        return as_unknowns("variables", values, "your functions").astype(float)

    return jax.tree.map(checked, start, is_leaf=_is_list_of_numbers)


def as_data(data: Any, batch: tuple[int, ...]) -> Any:
    """A scalar, and an axis of length 1, serve all problems."""

    def checked(path: tuple, values: Any) -> np.ndarray:
        name = f"data{jax.tree_util.keystr(path)}"
        is_whole = getattr(getattr(values, "dtype", None), "kind", "f") in "biu"
        array = np.asarray(values if is_whole else as_array(name, values, "biufc"))
        if np.isnan(array).any():
            require_finite(name, np.where(np.isinf(array), 0, array))
        leading = array.shape[: len(batch)] if array.ndim else (1,) * len(batch)
        if len(leading) < len(batch) or any(
            n not in (1, size) for n, size in zip(leading, batch, strict=True)
        ):
            raise InputError(
                f"{name} has shape {array.shape}, which does not begin with the problem's leading "
                f"axes {batch}; add those, or let your functions use an array that all problems "
                "share directly"
            )
        array = array if is_whole else array.astype(np.result_type(array, float), copy=False)
        return np.broadcast_to(array, batch + array.shape[len(batch) :])

    return jax.tree_util.tree_map_with_path(checked, data, is_leaf=_is_list_of_numbers)


def as_start(
    problem: Problem, init: Any, streams: int | None, extra_streams: int
) -> tuple[Values, np.ndarray]:
    """Beamformers with a cell axis, and the columns of the extra streams."""
    rows, users = problem.stations * problem.sizes.tx, problem.sizes.cells * problem.sizes.users
    if extra_streams and problem.uplink:
        raise InputError("in the uplink every stream is a user's; leave extra_streams out")
    extra = np.zeros((rows, extra_streams), complex)
    if init is None:
        init = api.solve(problem, streams=streams).beamformers
    elif isinstance(init, str) and init.strip().lower() in ("matched", "random"):
        init = api.solve(problem, "wmmse", streams, init=init, iterations=0).beamformers
    elif isinstance(init, str):
        init = api.solve(problem, init, streams).beamformers
    elif 2 <= (init := np.asarray(as_array("init", init))).ndim <= len(problem.batch_shape) + 2:
        require_finite("init", init)
        own, rest = divmod(init.shape[-1] - extra_streams, users)
        if init.shape[-2] == rows and own > 0 and not rest:
            extra = init[..., own * users :].astype(complex)
            init = precoders.as_beamformers(problem, init, own)
        elif init.ndim < 4 - problem.is_flat:
            raise InputError(
                f"init has shape {init.shape}; give a precoder with {rows} rows, and a column for "
                f"each stream of the {users} users and for {extra_streams} extra ones"
            )
    beamformers = as_beamformers("init", init, problem)[0]
    if streams not in (None, beamformers.shape[-1]):
        raise InputError(
            f"init has {beamformers.shape[-1]} streams for each user, and streams is {streams!r}; "
            "leave streams out"
        )
    return beamformers, extra


def _is_list_of_numbers(values: Any) -> bool:
    return isinstance(values, list) and all(map(np.isscalar, jax.tree.leaves(values)))
