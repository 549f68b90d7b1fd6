"""Step 3: from the user's units and axes to a flat list at power = noise = 1."""

import copy
import math
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from deepfp_jax.inputs import bands
from deepfp_jax.inputs.fields import FIELDS, Levels
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.iteration.precision import judged_gain
from deepfp_jax.problem import Problem, amplitude, has_channel
from deepfp_jax.problem.beamformers import beamformer_axes
from deepfp_jax.solution import Values
from deepfp_jax.solving.arranging import Arrangement, IntoCells

_ALIGNMENT = 64
_ENTRIES_AT_ONCE = 2**14  # of the channels, while their gains are found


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
        self.everything = np.arange(self.count)
        self._arrays = {name: self._widen(*array) for name, array in arrays.items()}
        self.arrangement = Arrangement(problem, users, xp)
        if problem.grid:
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
        self.is_double = self._channels.dtype in (np.float64, np.complex128)

    def scaled(self, indices: np.ndarray, double: bool) -> Instance:
        """These problems at power = noise = 1: H sqrt(power / noise), and the fields to match."""
        xp = self.xp
        real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
        taken = {name: self._take(x, indices) for name, x in self._arrays.items()}
        raw, shares = self._take_channels(indices)
        given, root_power = taken.pop("given", None), amplitude(taken["power"], xp)
        mask = taken["served_by"] != 0 if "served_by" in taken else None
        if (stations := taken.pop("link_stations", None)) is not None:
            stations = stations.astype(np.int32)
            mask = (stations >= 0) & (np.arange(stations.shape[-1]) == 0)
        sent = _on_links(root_power, stations, xp)

        def present() -> Values:
            return has_channel(raw if shares is None else xp.any(raw != 0, 1), mask, xp)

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
            arrays["channels"] = self._product(raw, gain, complex_)
        if stations is not None:
            arrays["link_stations"] = stations
        if given is not None:
            unit = (
                self.arrangement.per_beam(root_power) if stations is None else sent[..., :1, None]
            )
            unit = xp.where(unit > 0, unit, np.inf)
            arrays["start"] = (self.arrangement.own_beams(given).conj().mT / unit).astype(complex_)
        elif self.first is not None:
            arrays["start"] = (self.first + indices).astype(np.uint32)
        if self.arrangement.pads and self.first is not None:
            arrays["present"] = np.full(len(indices), self.sizes.users, np.int32)
        instances = self.arrangement.arranged(arrays, mask, indices)
        if self._answers is None:
            return instances
        start = self.arrangement.with_padding(self._answers[indices].conj().mT.astype(complex_))
        return instances._replace(start=np.ascontiguousarray(start), present=None)

    def starting_at(self, answers: np.ndarray) -> "Batch":
        """The same problems from these beamformers, which are as a program gave them."""
        batch = copy.copy(self)
        batch._answers = answers
        return batch

    def whole(self, name: str) -> Values:
        """A field, or "given" for the beamformers, of all problems and in the user's units."""
        return self._take(self._arrays[name], self.everything)

    def peak_gains(
        self, usual: tuple[float, float] = (0, 0), in_noise: bool = False, links: int | None = None
    ) -> Iterator[float]:
        """Per problem, the highest SNR that any base station can give any receive antenna.

        One that is surely within `usual` may be given as a bound, which takes less time to find.
        With `in_noise`, the noise includes what a program adds to it: the link's own `csi_error`,
        and the weakest links beyond `links`.
        """
        names = ["power", "noise", "link_stations"]
        names += ["csi_error"] * (in_noise and not self.arrangement.is_joint)
        needed = {name: x for name, x in self._arrays.items() if name in names}
        step = max(_ENTRIES_AT_ONCE // self.entries, 1)
        for indices in (self.everything[at : at + step] for at in range(0, self.count, step)):
            channels = np.asarray(self._take_channels(indices)[0])
            channels = channels.reshape(len(indices), -1, *channels.shape[-5:])
            taken = {name: np.asarray(self._take(x, indices)) for name, x in needed.items()}
            with np.errstate(over="ignore", invalid="ignore"):
                peak = None if links else _bound_within(usual, channels, taken)
                peak = _peak_gain(channels, taken, links) if peak is None else peak
            yield from peak.tolist()

    def describe(self) -> str:
        is_sorted = isinstance(self.arrangement, IntoCells)
        cells, users, rx, tx = self.arrangement.solved if is_sorted else self.sizes
        band = f", {self.subcarriers} subcarriers" if self.subcarriers > 1 else ""
        return f"{cells} x {users} users{band}, {tx} x {rx} antennas"

    def _product(self, raw: Values, scale: Values, kind: type) -> Values:
        """It comes before any rounding to single, where raw gains would underflow."""
        if self.xp is not np:
            return (raw * scale[..., None, None]).astype(kind)
        raw, users = np.asarray(raw), self.sizes.users
        out = aligned_empty(
            (*raw.shape[:-4], self.arrangement.padded.users, *raw.shape[-3:]), np.dtype(kind)
        )
        out[..., users:, :, :, :] = 0
        target = out[..., :users, :, :, :]
        if raw.dtype.kind == "c" and raw.flags.c_contiguous:  # Long real runs vectorise best.
            raw, target = (
                x.view(x.real.dtype).reshape(*x.shape[:-2], 1, -1) for x in (raw, target)
            )
        # NumPy is three times faster with one factor than with a broadcast array of them.
        factor = scale.ravel()[0] if scale.min() == scale.max() else scale[..., None, None]
        np.multiply(raw, factor, out=target, casting="same_kind")
        return out

    def _widen(self, array: Values, core: tuple[int, ...]) -> Values:
        shape = (self.shape or (1,)) + core
        if self.count == 1 and array.ndim == 0 and self.xp is np:  # `broadcast_to` is slow.
            return np.full(shape, array)
        return array if array.shape == shape else self.xp.broadcast_to(array, shape)

    def _take_channels(self, indices: np.ndarray) -> "tuple[Values, np.ndarray | None]":
        """With subbands they are `[problem, subcarrier, ...]`, and come with their shares."""
        if self.subcarriers == 1:
            return self._take(self._channels, indices), None
        *outer, subband = np.unravel_index(indices, self.shape)
        index = (*(axis[:, None] for axis in outer), self._places[subband])
        return self._channels[index], self._shares[subband]

    def _take(self, array: Values, indices: np.ndarray) -> Values:
        leading = self.shape or (1,)
        if self.xp is not np or self.count == len(indices) == 1:  # A traced batch is taken whole.
            return array.reshape(-1, *array.shape[len(leading) :])
        if len(leading) == 1 and (indices[1:] - indices[:-1] == 1).all():
            return array[indices[0] : indices[-1] + 1]  # A view, where indexing would copy.
        return array[np.unravel_index(indices, leading)]


def _on_links(values: Values, stations: "Values | None", xp: ModuleType) -> Values:
    """`[problem, bs]` against `[problem, cell, user, link]`. An absent link gets zero."""
    if stations is None:
        return values[:, None, None]
    problem = np.arange(len(stations))[:, None, None, None]
    return xp.where(stations < 0, 0, values[problem, stations.astype(np.int32)])


def _bound_within(
    usual: tuple[float, float], channels: np.ndarray, fields: dict[str, np.ndarray]
) -> np.ndarray | None:
    """An upper bound of each peak gain, if all are surely within `usual`."""
    # By user, since one long sum would wake the threads of BLAS.
    rows = channels.reshape(len(channels), -1, math.prod(channels.shape[-3:]))
    total, power, noise = (
        np.vecdot(rows, rows).real.max(1).astype(float),
        fields["power"],
        fields["noise"],
    )
    least = total * channels.shape[-1] / rows.shape[2] * power.min(1) / noise.max((1, 2))
    peak = total * power.max(1) / noise.min((1, 2))
    return peak if ((usual[0] < least) & (peak < usual[1])).all() else None


def _peak_gain(
    channels: np.ndarray, fields: dict[str, np.ndarray], links: int | None
) -> np.ndarray:
    """The host's forecast of what the program will find. `channels` has a subcarrier axis."""
    snr = _on_links(fields["power"], fields.get("link_stations"), np) / fields["noise"][..., None]
    gains = np.vecdot(channels, channels).real
    noise = 1 + fields["csi_error"] * snr if "csi_error" in fields else np.ones(1)
    if links:
        mean = gains.mean((1, -1)) * snr / channels.shape[-1]
        noise = noise + np.sort(mean)[..., :-links].sum(-1, keepdims=True)
    return judged_gain((gains.max((1, -1)) * snr / noise).max(-1), links is not None, np)


def aligned_empty(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    """An empty array that JAX takes without a copy."""
    size = math.prod(shape) * kind.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(kind).reshape(shape)
