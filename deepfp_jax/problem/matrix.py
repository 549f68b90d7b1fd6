"""One cell as a plain matrix: its arrays, moved to the axes of a `Problem`."""

import functools
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.inputs import arrays, fitting
from deepfp_jax.inputs.fields import FIELDS, REQUIRED
from deepfp_jax.inputs.layouts import Layout
from deepfp_jax.solution import Values

MATRIX = "user tx"


class Library(NamedTuple):
    """How to handle arrays, or PyTorch's tensors."""

    problem: Callable[..., Any]
    xp: ModuleType = jnp  # for what is not a NumPy array
    tensor: tuple[type, ...] = ()
    as_numpy: Callable[[str, Any], Any] = lambda name, values: values

    def checked(self, name: str, given: Any, check: Callable[[str, Any], Values]) -> Any:
        """A tensor stays one, to keep its gradient."""
        values = check(name, self.as_numpy(name, given))
        return given if isinstance(given, self.tensor) else values

    def module_of(self, values: Any) -> ModuleType:
        return np if isinstance(values, np.ndarray) else self.xp


def posed(
    library: Library,
    H: Any,
    layout: str,
    conjugate: bool | None,
    given: dict[str, Any],
    for_later: Collection[str] = (),
) -> tuple[Any, Layout, dict[str, Any]]:
    """The problem, the axes of `H`, and those of the arguments that are `for_later`."""
    H = library.checked("H", H, arrays.as_array)
    values, subband = library.as_numpy("H", H), given.get("subband")
    axes = _cell_layout(tuple(H.shape), layout, values.dtype.kind == "c", conjugate, subband)
    channels = axes.to_cells(H.reshape(axes.shape), library.module_of(H))
    of_problem: dict[str, Any] = {}
    others: dict[str, Any] = {}
    for name, x in _with_cell_axes(library, axes, given).items():
        (others if name in for_later else of_problem)[name] = x
    try:
        problem = library.problem(channels, **of_problem)
    except InputError:
        arrays.require_finite("H", values)  # This names the place in the user's own axes.
        raise
    return problem, axes, others


def with_flat_results(problem: Any) -> Any:
    if problem.served_by is not None:
        raise InputError("from_matrix has one station, and takes no served_by; use from_users")
    problem.is_flat = True
    return problem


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
