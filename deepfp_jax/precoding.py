"""`precode`: one cell as a plain matrix. It only moves axes on the way to `solve` and back."""

import functools
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, warn
from deepfp_jax.inputs import arrays, fitting
from deepfp_jax.inputs.fields import FIELDS, REQUIRED
from deepfp_jax.inputs.layouts import Layout
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Values
from deepfp_jax.solving import api

MATRIX = "user tx"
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


class Library(NamedTuple):
    """The functions behind `precode`, on arrays or on PyTorch's tensors."""

    problem: Callable[..., Any] = Problem
    solve: Callable[..., Any] = api.solve
    separate_streams: Callable[..., Any] = api.separate_streams
    xp: ModuleType = jnp  # for what is not a NumPy array
    tensor: tuple[type, ...] = ()
    as_numpy: Callable[[str, Any], Any] = lambda name, values: values

    def checked(self, name: str, given: Any, check: Callable[[str, Any], Values]) -> Any:
        """A tensor stays one, to keep its gradient."""
        values = check(name, self.as_numpy(name, given))
        return given if isinstance(given, self.tensor) else values

    def module_of(self, values: Any) -> ModuleType:
        return np if isinstance(values, np.ndarray) else self.xp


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
    return precode_with(Library(), H, layout, conjugate, given)


def precode_with(
    library: Library, H: Any, layout: str, conjugate: bool | None, given: dict[str, Any]
) -> Precoding:
    _require_known(given)
    H = library.checked("H", H, arrays.as_array)
    values, subband = library.as_numpy("H", H), given.get("subband")
    axes = _cell_layout(tuple(H.shape), layout, values.dtype.kind == "c", conjugate, subband)
    channels = axes.to_cells(H.reshape(axes.shape), library.module_of(H))
    of_problem: dict[str, Any] = {}
    of_goal: dict[str, Any] = {}
    for name, x in _with_cell_axes(library, axes, given).items():
        (of_goal if name in _OF_GOAL else of_problem)[name] = x
    try:
        problem = library.problem(channels, **of_problem)
    except InputError:
        arrays.require_finite("H", values)  # This names the place in the user's own axes.
        raise
    solution = library.solve(problem, **of_goal)
    beams, xp = solution.beamformers, library.module_of(solution.rates)
    sinr = xp.expm1(math.log(2) * solution.rates)[..., None]
    if beams.shape[-1] > 1 or axes.subband:
        beams, _, sinr = library.separate_streams(problem, beams)
    precoder = beams.swapaxes(-2, -3).swapaxes(-3, -4)
    return Precoding(_columns(precoder), _columns(sinr), solution.rates[..., 0, :], solution.status)


def one_cell(layout: Layout, subband: int | None) -> Layout:
    """Without a named `freq`, subbands lie along the last batch axis."""
    if (stations := layout.size("bs")) > 1:
        raise InputError(
            f"precode serves one base station, and H ({layout}) has {stations}; use solve for a "
            "network, or deepfp_solve in MATLAB"
        )
    if subband is not None and "freq" not in layout.axes:
        if not layout.batch_axes:
            raise InputError(
                f"subband needs a frequency axis, and H ({layout}) has none; add one, or leave "
                "subband out"
            )
        layout = layout.renamed(layout.batch_axes[-1], "freq")
    return layout.in_subbands(subband)


def own_axis(name: str) -> str | None:
    """The axis that a field has in one cell, if any."""
    return next((axis for axis in FIELDS[name].axes.split() if axis in ("user", "tx")), None)


def _require_known(given: dict[str, Any]) -> None:
    for name in given:
        if name in _OF_NETWORKS:
            raise InputError(f"precode does not take {name}; use solve, with a Problem")
        if name not in OPTIONS:
            raise TypeError(f"precode() got an unexpected keyword argument {name!r}")


def _as_finite_array(name: str, given: ArrayLike) -> Values:
    arrays.require_finite(name, values := arrays.as_array(name, given))
    return values


def _cell_layout(
    shape: tuple[int, ...],
    asked: str,
    is_complex: bool,
    conjugate: bool | None,
    subband: int | None,
) -> Layout:
    if not isinstance(asked, str) or not asked.strip():
        raise InputError(f'layout is {asked!r}; name the axes of H in one text, such as "{MATRIX}"')
    return one_cell(_layout_of(shape, asked, is_complex).conjugated(conjugate), subband)


@functools.lru_cache(maxsize=64)
def _layout_of(shape: tuple[int, ...], asked: str, is_complex: bool) -> Layout:
    stored = fitting.Stored("H", shape, "numpy", is_complex)
    if 0 in shape or not (layout := fitting.fit(fitting.batched(asked), stored)):
        cure = "give H[None] for one user" if len(shape) == 1 else "name its last axes in layout"
        cure = "give a non-empty array" if 0 in shape or not shape else cure
        raise InputError(f"H has shape {shape}, which does not fit the layout {asked!r}; {cure}")
    return layout


def _with_cell_axes(library: Library, layout: Layout, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments as `Problem` and `solve` take them."""
    batch, moved, fields = layout.batch_shape, {}, {}
    for name, values in given.items():
        if name in FIELDS and values is not None and type(values) not in (int, float):
            values = library.checked(name, values, arrays.as_field)
            if values.ndim:
                fields[name] = library.as_numpy(name, values)
                batch = _joint_batch(name, fields[name], batch, layout)
                own = [
                    slice(None) if a == own_axis(name) else None for a in FIELDS[name].axes.split()
                ]
                values = values[(..., *own)]
        elif name == "init" and not isinstance(values, str | None):
            values = _as_beamformers(library, values, layout)
        moved[name] = values
    if batch != layout.batch_shape:
        _warn_of_added_axes(fields, batch, layout)
    return moved


def _warn_of_added_axes(fields: dict[str, Any], batch: tuple[int, ...], layout: Layout) -> None:
    """A matrix, or a column of the users' values, also fits as a batch. `x[:, None]` is a sweep."""
    for name, values in fields.items():
        others = layout.batch_shape
        for other in fields.keys() - {name}:
            others = _joint_batch(other, fields[other], others, layout)
        cure, axis = arrays.covariance_cure(name, values), own_axis(name)
        is_sweep = values.size != layout.size(axis or "user") and (
            not axis or values.shape[-1] == 1
        )
        if others != batch and (cure or not (name in REQUIRED or is_sweep)):
            warn(
                f"{name} has shape {values.shape}, and alone makes a batch {batch} of H "
                f"({layout}). If that is meant, give H those axes too{cure}"
            )


def _joint_batch(name: str, values: Any, batch: tuple[int, ...], layout: Layout) -> tuple[int, ...]:
    axis, shape = own_axis(name), values.shape
    own = (layout.size(axis),) if axis else ()
    try:
        joint = np.broadcast_shapes(shape, batch + own)
    except ValueError:
        joint = (0,)
    if 0 in joint or joint[len(joint) - len(own) :] != own:
        shapes = " or ".join(map(str, dict.fromkeys(filter(None, ["a scalar", own, batch + own]))))
        sweep = f"{name}[:{', None' * len(batch + own)}]"
        raise InputError(
            f"{name} has shape {shape}, which does not fit H ({layout}); give {shapes}"
            + f", or {sweep} to solve for each of its values" * (len(shape) == 1 and shape[0] > 0)
            + arrays.covariance_cure(name, values)
        )
    return joint[: len(joint) - len(own)]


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
