"""Answers `deepfp_precode.m` and `deepfp_solve.m`, in MATLAB's order of axes.

A request is a `.mat` file with `H` and one variable for each other argument. A text is stored as
UTF-8 bytes, in a variable whose name begins with `Text_`.
"""

import difflib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax import precoding
from deepfp_jax.algorithms import registry
from deepfp_jax.errors import InputError, require_count, warn
from deepfp_jax.files import formats, paths, results, stored_channels
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.files.tree import Contents
from deepfp_jax.inputs import arrays, fitting
from deepfp_jax.inputs.fields import FIELDS
from deepfp_jax.inputs.layouts import Layout
from deepfp_jax.problem import matrix
from deepfp_jax.solution import Status
from deepfp_jax.sources.options import SolverOptions

_TEXT = "Text_"
_MARGIN = 1e-12  # The user's own sum of the power is rounded too.
_NETWORK = "rx tx user bs"
_OF_READING = ("layout", "conjugate", "subband", "cluster")
_OF_SOLVER = ("objective", *vars(SolverOptions()))
_SIDE_ARRAYS = (
    *("power", "noise", "weights", "serving", "csi_error_db", "min_sinr_db"),
    *(name for name, field in FIELDS.items() if field.help),
)
# The arrays of a result file that are per user, and how many of their last axes go first.
_PER_USER = {"beamformers": 2, "receivers": 2, "sinr": 1, "rates": 0, "serving": 0, "served_by": 0}
_PER_DRAW = ("wsr", "iterations", "converged", "status", "total_power")


def precode(request: Path) -> dict[str, Any]:
    """MATLAB expands sizes from the left and NumPy from the right, so the batch is reversed."""
    contents = formats.open_file(request)
    given = _arguments(contents, (*precoding.OPTIONS, "layout", "conjugate"))
    numbers = {name: given.pop(name) for name in (*FIELDS, "init") if _is_array(given.get(name))}
    given = {name: _single(name, x) for name, x in given.items()}
    spec = fitting.batched(str(given.pop("layout", matrix.MATRIX)), last=True)
    _, array, layout, notes, _ = stored_channels.find([contents], "H", spec, ())
    layout, subband = layout.conjugated(given.pop("conjugate", None)), given.get("subband")
    if subband and layout.batch_axes and "freq" not in layout.axes:
        layout = layout.renamed(layout.batch_axes[0], "freq")
    layout = matrix.one_cell(layout, subband)
    arrays.require_finite("H", stored := array.read())
    turned = range(len(layout.batch_axes) - bool(subband))  # `freq` stays last.
    channels = np.moveaxis(layout.to_cells(stored, np), turned, turned[::-1])
    batch = (*layout.batch_shape[: len(turned)][::-1], *layout.batch_shape[len(turned) :])
    for name, values in numbers.items():
        (arrays.as_field if name in FIELDS else arrays.require_finite)(name, values)  # in its axes
        given[name] = values.T.mT if name == "init" else _side_array(name, values, layout, batch)
    found = precoding.precode(channels, layout="native", **given)
    info = {"sinr": found.sinr.T, "status": found.status[..., None].T}
    precoder = np.asarray(found.precoder, complex)
    sent = (abs(precoder) ** 2).sum(-1)
    precoder *= _room(sent, given["power"], given.get("antenna_power"))[..., None, None]
    return _reply(precoder.mT.T, found.rates.T, info, notes)


def solve(request: Path) -> dict[str, Any]:
    known = (*_SIDE_ARRAYS, *_OF_READING, *_OF_SOLVER, "method", "seed", "receivers")
    given: dict[str, Any] = {
        # A side array is named as a variable, so that it is read as a file's is.
        name: name if name in _SIDE_ARRAYS and _is_array(x) else _single(name, x)
        for name, x in _arguments(formats.open_file(request), known).items()
    }
    given["layout"] = fitting.batched(str(given.get("layout", _NETWORK)), last=True)
    reading = {name: x for name, x in given.items() if name in (*_SIDE_ARRAYS, *_OF_READING)}
    options = {name: x for name, x in given.items() if name in _OF_SOLVER}
    method = registry.canonical(given.get("method", registry.DEFAULT_METHOD))
    require_count("seed", seed := given.get("seed", 0), least=0)
    if (receivers := given.get("receivers", False)) not in (True, False):
        raise InputError(f"receivers is {receivers!r}; give true or false")
    file = ChannelFile(request, variable="H", **reading)
    solved = results.solve_file(file, method, seed, options, lambda *_: None, bool(receivers))
    batch = range(len(file.layout.batch_shape))
    sent = (abs(solved["beamformers"].astype(complex)) ** 2).sum(-1)
    sent = sent.sum(tuple(range(len(batch), sent.ndim - 2)) if "served_by" in solved else -2)
    room = _room(sent, solved.get("power", file.power), solved.get("antenna_power")).min(-1)
    beamformers = solved.get("user_beamformers", solved["beamformers"])
    solved["beamformers"] = (beamformers.astype(complex).T * room.T).T
    if "serving" in solved:
        solved["serving"] = solved["serving"] + 1
    users = range(len(batch), solved["rates"].ndim)
    info: dict[str, Any] = {name: solved[name][None] for name in _PER_DRAW if name in solved}
    for name in (name for name in _PER_USER if name in solved):
        rest = range(users.stop, solved[name].ndim)
        stations, own = np.split(rest, [len(rest) - _PER_USER[name]])
        info[name] = solved[name].transpose(*own, *users[::-1], *stations, *batch)
    info["layout"] = str(file.layout)
    return _reply(info.pop("beamformers"), info.pop("rates"), info, file.notes)


def _room(sent: np.ndarray, power: Any, antenna_power: Any) -> np.ndarray:
    """The factor on amplitudes that takes back what rounding has added to `sent`, `[..., tx]`."""
    sent, limits = sent * (1 + _MARGIN), np.inf if antenna_power is None else antenna_power
    pairs = ((power, sent.sum(-1)), (limits, sent))
    total, each = (np.where(x > most, most / np.where(x > 0, x, 1), 1) for most, x in pairs)
    return np.sqrt(np.minimum(total, each.min(-1)))


def _arguments(contents: Contents, known: Collection[str]) -> dict[str, Any]:
    """Arrays and texts by their Python names. An empty array leaves an option out."""
    given = {}
    for variable in (name for name in contents.variables if name != "H"):
        name = variable.removeprefix(_TEXT)
        if name not in known:
            near = "".join(f"did you mean {x}? " for x in difflib.get_close_matches(name, known, 1))
            raise InputError(f"unknown option {name}; {near}the options are {', '.join(known)}")
        values = paths.array_of(paths.resolve(contents, variable)).read()
        if values.size:
            given[name] = values if name == variable else bytes(values.astype(np.uint8)).decode()
    for name in ("power", "noise"):
        if name not in given:
            raise InputError(f"{name} is empty; give it in linear units")
    return given


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def _single(name: str, value: Any) -> Any:
    """MATLAB's whole numbers arrive as doubles."""
    if not _is_array(value):
        return value
    if value.size > 1 or np.iscomplexobj(value):
        raise InputError(f"{name} is an array or is complex; give one real number, or a text")
    return int(value.item()) if value.item().is_integer() else value.item()


def _side_array(name: str, values: np.ndarray, layout: Layout, batch: tuple[int, ...]) -> Any:
    """From `own x draws`, where `own` counts users or antennas, or is 1 for a station's value."""
    axis = matrix.own_axis(name)
    own = layout.size(axis) if axis else 1
    if values.ndim == 2 and values.shape[1] == own and (own == 1 or len(values) == 1):
        values = values.T  # A vector may be a row or a column.
    pairs = zip(values.shape[1:], batch[::-1], strict=False)
    if len(values) not in (1, own) or any(1 not in pair and pair[0] != pair[1] for pair in pairs):
        sweep = f"reshape({name}, {'1, ' * (len(batch) + 1)}[])"
        raise InputError(
            f"{name} is {_size(values.shape)}, which does not fit H ({layout}); give a scalar or "
            f"{_size((own, *(batch[::-1] or [1])))}, or {sweep} to solve for each of its values"
        )
    values = values[:, 0] if values.shape[1:] == (1,) else values
    return values.T if axis else values[0].T


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _reply(
    beamformers: Any, rates: Any, info: dict[str, Any], notes: tuple[str, ...]
) -> dict[str, Any]:
    """In doubles, which mix with any of MATLAB's numbers. Few callers will read the status."""
    for note in notes:
        warn(note)
    codes = np.ravel(info["status"], order="F")
    for status in Status:
        if status != Status.OK and (failed := np.flatnonzero(codes == status)).size:
            warn(
                f"status {status.value} ({status.name}) in {failed.size} of {codes.size} draws, "
                f"first in draw {failed[0] + 1}: {status.advice}"
            )

    def in_double(x: Any) -> Any:
        return x if isinstance(x, str) or x.dtype == bool else x.astype(np.result_type(x, float))

    info = {name: in_double(x) for name, x in info.items()}
    return {"beamformers": in_double(beamformers), "rates": in_double(rates), "info": info}
