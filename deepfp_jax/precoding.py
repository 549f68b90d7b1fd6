"""`precode`: one cell as a plain matrix. It only moves axes on the way to `solve` and back."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import arrays
from deepfp_jax.inputs.fields import FIELDS, REQUIRED
from deepfp_jax.inputs.layouts import Layout
from deepfp_jax.problem import Problem, matrix
from deepfp_jax.problem.matrix import MATRIX, Library
from deepfp_jax.solution import Values
from deepfp_jax.solving import api

_OF_NETWORKS = ("served_by", "links", "trace")
_OF_SOLVE = tuple(inspect.signature(api.solve).parameters)[1:-1]
_OF_GOAL = {*_OF_SOLVE, *(name for name in FIELDS if FIELDS[name].of_goal)}
OPTIONS = tuple(
    name
    for name in dict.fromkeys(
        [*REQUIRED, "subband", *_OF_SOLVE, *(name for name in FIELDS if FIELDS[name].help)]
    )
    if name not in _OF_NETWORKS
)


class Precoding(NamedTuple):
    """What `precode` returns. `...` stands for the batch axes.

    A user with several streams has that many neighbouring columns in `precoder` and in `sinr`.

    Attributes:
      precoder: `[..., tx, user]`. Its squared entries are in the unit of `power`.
      sinr: `[..., user]`, linear. With `subband` it has a value for every subcarrier.
      rates: `[..., user]`, bit/s/Hz.
      status: `[...]`, a `Status` code.
    """

    precoder: Values
    sinr: Values
    rates: Values
    status: Values


def precode(
    H: ArrayLike,
    power: ArrayLike,
    noise: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    layout: str = MATRIX,
    conjugate: bool | None = None,
    **options: Any,
) -> Precoding:
    """Finds the precoder of one base station, from its channel matrix.

    **Signal model.** The symbols s are independent and have unit power, and the users receive

        y = H @ precoder @ s + n,    n ~ CN(0, noise I).

    By default the precoder maximises `sum(weights * rates)`, and its squared entries add up to at
    most `power`. The best sum rate may leave out weak users, whose rate is then about zero.
    `objective="proportional-fair"` serves them all.

    Args:
      H: `[..., user, tx]`, a row for each user. Leading axes are independent problems.
      power: the station's budget, linear: a scalar or `[...]`. It may add batch axes, so
        `power[:, None]` sweeps the budget over a batch of draws.
      noise: noise power per receive antenna, in the unit of `power`: a scalar or `[..., user]`.
      weights: non-negative priorities, shaped like `noise`.
      layout: the last axes of `H`, in the words of channel files, such as "user rx tx" for users
        with several antennas. Batch axes may be named anywhere, and come first in the results.
      conjugate: True if your code writes a user's signal as `h.conj() @ w`. A layout with `tx`
        first, such as "tx user", warns until this is given.
      **options: `subband`, `csi_error` and `antenna_power` as in `Problem`, and the arguments of
        `solve` apart from `links` and `trace`. Their arrays have no `cell` or `bs` axis, and `init`
        may be a precoder.

    Example:
      >>> import numpy as np, deepfp_jax as dfp
      >>> dfp.precode(np.eye(2), power=[2.0, 6.0], noise=1.0).rates.round(2)
      array([[1., 1.],
             [2., 2.]], dtype=float32)
    """
    given = options | {"power": power, "noise": noise, "weights": weights}
    return precode_with(
        Library(Problem), api.solve, api.separate_streams, H, layout, conjugate, given
    )


def precode_with(
    library: Library,
    solve: Callable[..., Any],
    separate_streams: Callable[..., Any],
    H: Any,
    layout: str,
    conjugate: bool | None,
    given: dict[str, Any],
) -> Precoding:
    """`precode`, on arrays or on PyTorch's tensors."""
    _require_known(given)
    init = given.get("init")
    problem, axes, of_goal = matrix.posed(library, H, layout, conjugate, given, _OF_GOAL)
    if not isinstance(init, str | None):
        of_goal["init"] = _as_beamformers(library, init, axes)
    solution = solve(problem, **of_goal)
    beams, xp = solution.beamformers, library.module_of(solution.rates)
    sinr = xp.expm1(math.log(2) * solution.rates)[..., None]
    if beams.shape[-1] > 1 or axes.subband:
        beams, _, sinr = separate_streams(problem, beams)
    precoder = beams.swapaxes(-2, -3).swapaxes(-3, -4)
    return Precoding(_columns(precoder), _columns(sinr), solution.rates[..., 0, :], solution.status)


def _require_known(given: dict[str, Any]) -> None:
    for name in given:
        if name in _OF_NETWORKS:
            raise InputError(f"precode does not take {name}; use solve, with a Problem")
        if name not in OPTIONS:
            raise TypeError(f"precode() got an unexpected keyword argument {name!r}")


def _as_finite_array(name: str, given: ArrayLike) -> Values:
    arrays.require_finite(name, values := arrays.as_array(name, given))
    return values


def _as_beamformers(library: Library, precoder: Any, layout: Layout) -> Any:
    precoder, users = library.checked("init", precoder, _as_finite_array), layout.users
    shape = tuple(precoder.shape)
    if len(shape) < 2 or 0 in shape or shape[-2] != layout.size("tx") or shape[-1] % users:
        raise InputError(
            f"init has shape {shape}; give a precoder with {layout.size('tx')} rows, and a column "
            f"for each stream of the {users} users"
        )
    by_user = precoder.reshape(*shape[:-1], 1, users, -1)
    return library.module_of(precoder).moveaxis(by_user, -4, -2)


def _columns(values: Any) -> Any:
    """The axes `cell, user, stream` as one."""
    return values.reshape(*values.shape[:-3], -1)
