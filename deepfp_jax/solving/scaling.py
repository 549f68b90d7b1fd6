"""Step 3: from the user's units and axes to a flat list at power = noise = 1."""

import copy
import functools
import math
from types import ModuleType
from typing import Any

import numpy as np

from deepfp_jax.inputs import bands, link_lists
from deepfp_jax.inputs.fields import FIELDS, Levels
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.problem import Problem, amplitude, has_channel
from deepfp_jax.problem.beamformers import beamformer_axes
from deepfp_jax.solution import Values
from deepfp_jax.solving.arranging import Arrangement, IntoCells, OfUplink
from deepfp_jax.solving.runtime.chunks import as_rows
from deepfp_jax.solving.runtime.placing import aligned_empty

_KEPT_SIZES = 8
_WORTH_A_VIEW = 2**12  # entries


class Batch:
    """A problem's leading axes as one flat list. Chunks are scaled on demand, so memory stays flat.

    `xp` is `numpy`, or `jax.numpy` under a JAX transformation. Random starts are numbered from
    `first`; None means that nothing is drawn. With `users`, cells are padded to that many.
    """

    def __init__(
        self,
        problem: Problem,
        given: "Values | None",
        xp: ModuleType = np,
        first: int | None = 0,
        users: int | None = None,
    ) -> None:
        self.xp, self.first, self.sizes, self.shape = xp, first, problem.sizes, problem.batch_shape
        self.subcarriers = problem.subcarriers
        arrays = {name: (x, problem.shape_of(name)) for name, x in problem.fields.items()}
        if given is not None:
            axes = len(beamformer_axes(problem)) + 1
            self.shape = np.broadcast_shapes(self.shape, given.shape[:-axes])
            arrays["given"] = (given, given.shape[-axes:])
        self.count = math.prod(self.shape)
        self._arrays = {name: self._widen(*array) for name, array in arrays.items()}
        self.arrangement = Arrangement(problem, users, xp)
        if problem.uplink:
            self.arrangement = OfUplink(problem, problem.uplink, xp)
        if problem.grid:
            if problem.grid.cells < problem.stations:
                self._keep_used_stations(problem.grid.cells)
            is_served = self._arrays["link_stations"][..., 0] >= 0
            self._arrays["weights"] = self._arrays["weights"] * is_served
            serving = self.whole("link_stations")[:, 0, :, 0]
            self.arrangement = IntoCells(problem, users, xp, serving)
        core = problem.channels.shape[-5:]
        if self.subcarriers == 1:
            self._channels = self._widen(problem.channels, core)
        else:
            self.band = problem.channels.shape[-6]
            self._channels = xp.broadcast_to(problem.channels, (*self.shape[:-1], self.band, *core))
            self._places, self._shares = bands.cut(self.band, self.subcarriers)
        self.entries = self.subcarriers * self.arrangement.entries
        self._answers: np.ndarray | None = None
        self._kept: dict[object, Any] | None = None  # what all problems share, if their fields do
        self._fields_read_channels = False

    @property
    def is_double(self) -> bool:
        return self._channels.dtype in (np.float64, np.complex128)

    @functools.cached_property
    def everything(self) -> np.ndarray:
        return np.arange(self.count)

    @functools.cached_property
    def snr_range(self) -> tuple[float, float]:
        """The least and the most power / noise of any station and user."""
        power, noise = (_unrepeated(np.asarray(self._arrays[x])) for x in ("power", "noise"))
        return float(power.min()) / float(noise.max()), float(power.max()) / float(noise.min())

    @functools.cached_property
    def description(self) -> str:
        is_sorted = isinstance(self.arrangement, IntoCells)
        cells, users, rx, tx = self.arrangement.solved if is_sorted else self.sizes
        band = f", {self.subcarriers} subcarriers" if self.subcarriers > 1 else ""
        return f"{cells} x {users} users{band}, {tx} x {rx} antennas"

    def scaled(self, indices: np.ndarray, double: bool) -> Instance:
        """These problems at power = noise = 1: H sqrt(power / noise), and the fields to match."""
        key = (len(indices), double, self._channels.dtype)
        if self._kept is not None and key in self._kept:
            instances, gain, kind = self._kept[key]
            channels = self._product(self.channels_of(indices)[0], gain, kind)
            instances = Instance(channels, *instances[1:])
        else:
            instances, gain = self._scaled_anew(indices, double)
            is_repeatable = not self._fields_read_channels
            if self._kept is not None and is_repeatable and len(self._kept) < _KEPT_SIZES:
                self._kept[key] = (None, *instances[1:]), gain, instances.channels.dtype
        if self.first is not None and "given" not in self._arrays:
            instances = instances._replace(start=(self.first + indices).astype(np.uint32))
        if self._answers is None:
            return instances
        start = self._answers[indices].conj().mT.astype(instances.channels.dtype)
        start = np.ascontiguousarray(self.arrangement.with_padding(start))
        return instances._replace(start=start, present=None)

    def units(self, real: np.dtype) -> tuple[Any, Any]:
        """The factors that give a program's beamformers and `wsr` the user's units."""
        if self._kept is not None:
            return self._kept["units"]
        amplitudes = self.arrangement.per_beam(amplitude(self.whole("power"), self.xp))
        return amplitudes.astype(real), self.whole("weights").max((-2, -1)).astype(real)

    def _scaled_anew(self, indices: np.ndarray, double: bool) -> tuple[Instance, Any]:
        """With the factor of the channels."""
        xp = self.xp
        real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
        taken, (raw, shares) = self.fields_of(indices), self.channels_of(indices)
        given, root_power = taken.pop("given", None), amplitude(taken["power"], xp)
        mask = taken["served_by"] != 0 if "served_by" in taken else None
        if (stations := taken.pop("link_stations", None)) is not None:
            stations = stations.astype(np.int32)
            mask = (stations >= 0) & (np.arange(stations.shape[-1]) == 0)
        sent = on_links(root_power, stations, xp)

        def present() -> Values:
            self._fields_read_channels = True
            heard = raw if shares is None else xp.any(raw != 0, 1)
            if "received_by" in taken:
                return ((heard != 0).any((-2, -1)) & (taken["received_by"] != 0)).any(-2).mT
            return has_channel(heard, mask, xp)

        with np.errstate(over="ignore", invalid="ignore"):  # The status reports overflow.
            gain = sent / xp.sqrt(taken["noise"])[..., None]
            if mask is not None:  # A user whom nobody serves is as one with no channel.
                gain = gain * mask.any(-1, keepdims=True)
            levels = Levels(xp, taken["power"], gain, present)
            arrays = {
                name: scale(x, levels).astype(real)
                for name, x in taken.items()
                if (scale := FIELDS[name].scale)
            }
            if shares is not None:
                gain, arrays["shares"] = gain[:, None], shares.astype(real)
            if not double and raw.dtype in (np.float32, np.complex64):
                gain = gain.astype(np.float32)
        # NumPy is three times faster with one factor than with a broadcast array of them.
        gain = gain.ravel()[0] if xp is np and gain.min() == gain.max() else gain[..., None, None]
        arrays["channels"] = self._product(raw, gain, np.dtype(complex_))
        if stations is not None:
            arrays["link_stations"] = stations
        if given is not None:
            unit = (
                self.arrangement.per_beam(root_power) if stations is None else sent[..., :1, None]
            )
            unit = xp.where(unit > 0, unit, np.inf)
            arrays["start"] = (self.arrangement.own_beams(given).conj().mT / unit).astype(complex_)
        elif self.first is not None:
            arrays["start"] = np.zeros(len(indices), np.uint32)  # `scaled` numbers the draws.
        if self.arrangement.pads and self.first is not None:
            arrays["present"] = np.full(len(indices), self.sizes.users, np.int32)
        return self.arrangement.arranged(arrays, mask, indices), gain

    def starting_at(self, answers: np.ndarray) -> "Batch":
        """The same problems from these beamformers, which are as a program gave them."""
        batch = copy.copy(self)
        batch._answers = answers
        return batch

    def whole(self, name: str) -> Values:
        """A field, or "given" for the beamformers, of all problems and in the user's units."""
        return self._take(self._arrays[name], self.everything)

    def fields_of(self, indices: np.ndarray) -> dict[str, Values]:
        return {name: self._take(x, indices) for name, x in self._arrays.items()}

    def channels_of(self, indices: np.ndarray) -> "tuple[Values, np.ndarray | None]":
        """With subbands they are `[problem, subcarrier, ...]`, and come with their shares."""
        if self.subcarriers == 1:
            return self._take(self._channels, indices), None
        *outer, subband = np.unravel_index(indices, self.shape)
        index = (*(axis[:, None] for axis in outer), self._places[subband])
        return self._channels[index], self._shares[subband]

    @np.errstate(over="ignore", invalid="ignore")  # The status reports overflow.
    def _product(self, raw: Values, factor: Values, kind: np.dtype) -> Values:
        """It comes before any rounding to single, where raw gains would underflow."""
        if self.xp is not np:
            return (raw * factor).astype(kind)
        users = raw.shape[-4]
        padded = max(self.arrangement.padded.users, users)
        out = target = aligned_empty((*raw.shape[:-4], padded, *raw.shape[-3:]), kind)
        if padded > users:
            out[..., users:, :, :, :], target = 0, out[..., :users, :, :, :]
        raw = np.asarray(raw)
        if raw.size > _WORTH_A_VIEW and raw.dtype.kind == "c" and raw.flags.c_contiguous:
            raw, target = (  # Long real runs vectorise best.
                x.view(x.real.dtype).reshape(*x.shape[:-2], 1, -1) for x in (raw, target)
            )
        np.multiply(raw, factor, out=target, casting="same_kind")
        return out

    def _keep_used_stations(self, cells: int) -> None:
        """Numbers each problem's stations without gaps, so that the cost follows its links."""
        numbers, used = link_lists.renumbered(self._arrays["link_stations"], cells, self.xp)
        for name, x in self._arrays.items():
            if name in FIELDS and (axes := FIELDS[name].axes.split())[0] == "bs":
                index = used[(..., *[None] * (len(axes) - 1))]
                self._arrays[name] = self.xp.take_along_axis(x, index, -len(axes))
        self._arrays["link_stations"] = numbers

    def _widen(self, array: Values, core: tuple[int, ...]) -> Values:
        shape = (self.shape or (1,)) + core
        if self.count == 1 and array.ndim == 0 and self.xp is np:  # `broadcast_to` is slow.
            return np.full(shape, array)
        return array if array.shape == shape else self.xp.broadcast_to(array, shape)

    def _take(self, array: Values, indices: np.ndarray) -> Values:
        leading = self.shape or (1,)
        if self.xp is not np or self.count == len(indices) == 1:  # A traced batch is taken whole.
            return array.reshape(-1, *array.shape[len(leading) :])
        if len(leading) == 1:
            return array[as_rows(indices)]
        return array[np.unravel_index(indices, leading)]


def kept_batch(problem: Problem, first: int | None, users: int) -> Batch:
    """The batch without given beams. Scalar fields are scaled once for many calls."""
    fields, channels = problem.fields, np.asarray(problem.channels)
    values = [x.item() for x in fields.values() if not x.ndim]
    if problem.subband or len(values) < len(fields):
        return Batch(problem, None, np, first, users)
    kept = _of_scalars(channels.shape, tuple(fields), tuple(values), first, users, problem.is_flat)
    batch = object.__new__(Batch)
    vars(batch).update(vars(kept), _channels=channels if kept.shape else channels[None])
    return batch


@functools.lru_cache(maxsize=64)
def _of_scalars(
    shape: tuple[int, ...],
    names: tuple[str, ...],
    values: tuple[float, ...],
    first: int | None,
    users: int,
    is_flat: bool,
) -> Batch:
    problem, fields = object.__new__(Problem), dict(zip(names, values, strict=True))
    vars(problem).update({name: np.array(x) for name, x in fields.items()}, is_flat=is_flat)
    problem.channels = np.broadcast_to(np.float32(0), shape)
    batch = Batch(problem, None, np, first, users)
    batch._kept = {"units": (math.sqrt(fields["power"]), fields["weights"])}
    _ = batch.snr_range, batch.description  # Its copies then have these.
    return batch


def on_links(values: Values, stations: "Values | None", xp: ModuleType) -> Values:
    """`[problem, bs]` against `[problem, cell, user, link]`. An absent link gets zero."""
    if stations is None:
        return values[:, None, None]
    problem = np.arange(len(stations))[:, None, None, None]
    return xp.where(stations < 0, 0, values[problem, stations.astype(np.int32)])


def _unrepeated(array: np.ndarray) -> np.ndarray:
    return array[tuple(slice(None if step else 1) for step in array.strides)]
