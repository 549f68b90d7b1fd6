"""Steps 3 and 5: from the user's units and axes to a flat list at power = noise = 1, and back."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType

import numpy as np

from deepfp_jax.conditions import subbands
from deepfp_jax.problem import Problem, amplitude, beamformer_axes, has_channel, heard_links
from deepfp_jax.solution import Solution, Streams, Values
from deepfp_jax.solving.arranging import Arrangement
from deepfp_jax.solving.instance import Instance

_ALIGNMENT = 64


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
        rate_bounds: Mapping[str, Values] | None = None,
        users: int | None = None,
    ) -> None:
        self.xp, self.first, self.sizes = xp, first, problem.sizes
        self.subcarriers, self.arrangement = problem.subcarriers, Arrangement(problem, users, xp)
        cells, users, rx, tx = self.sizes
        more: dict[str, tuple[Values, tuple[int, ...]]]
        more = {name: (x, (cells, users)) for name, x in (rate_bounds or {}).items()}
        if given is not None:
            more["given"] = (given, given.shape[-len(beamformer_axes(problem)) - 1 :])
        self.shape, beside = problem.batch_shape_with(more), problem.beside_channels() | more
        self.count = math.prod(self.shape)
        self.everything = np.arange(self.count)
        self._arrays = {name: self._widen(x, core) for name, (x, core) in beside.items()}
        core = (cells, users, problem.stations, rx, tx)
        if self.subcarriers == 1:
            self._channels = self._widen(problem.channels, core)
        else:
            band = problem.channels.shape[-6]
            self._channels = xp.broadcast_to(problem.channels, (*self.shape[:-1], band, *core))
            self._places, self._shares = subbands.cut(band, self.subcarriers)
        self.entries = self.subcarriers * self.arrangement.entries
        self.is_double = self._channels.dtype in (np.float64, np.complex128)

    def scaled(self, indices: np.ndarray, double: bool) -> Instance:
        """Channels at power = noise = 1, weights with a maximum of 1, and the rest to match."""
        xp = self.xp
        real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
        taken = {name: self._take(x, indices) for name, x in self._arrays.items()}
        raw, shares = self._take_channels(indices)
        power, weights = taken["power"], taken["weights"]
        root_power = amplitude(power, xp)
        mask = taken["served_by"] != 0 if "served_by" in taken else None
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports overflow.
            gain = root_power[..., None, None, :] / xp.sqrt(taken["noise"])[..., None]
            if mask is not None:  # A user whom nobody serves is as one with no channel.
                gain = gain * mask.any(-1, keepdims=True)
            scale = gain if shares is None else gain[:, None]
            if not double and raw.dtype in (np.float32, np.complex64):
                scale = scale.astype(np.float32)
            channels = self._product(raw, scale, complex_)
            largest = weights.max(axis=(-2, -1), keepdims=True)
            scaled = {"weights": weights / xp.where(largest > 0, largest, 1), "shares": shares}
            if "csi_error" in taken:
                scaled["error"] = taken["csi_error"] * gain * gain
            if "antenna_power" in taken:
                limits = taken["antenna_power"] / xp.where(power > 0, power, 1)[..., None]
                scaled["limits"] = xp.minimum(limits, 1)
            if "min_rate" in taken:  # A user with no channel is padding, and is owed nothing.
                heard = heard_links(raw)
                present = has_channel(heard if shares is None else xp.any(heard, 1), mask, xp)
                scaled["floors"] = xp.where(present, taken["min_rate"], 0)
            scaled["caps"] = taken.get("max_rate")
            rest = {name: x.astype(real) for name, x in scaled.items() if x is not None}
        start = None if self.first is None else (self.first + indices).astype(np.uint32)
        if "given" in taken:
            given = self.arrangement.own_beams(taken["given"])
            scale = self.arrangement.per_beam(xp.where(root_power > 0, root_power, np.inf))
            start = (given.conj().mT / scale).astype(complex_)
        if self.arrangement.pads and self.first is not None:
            rest["present"] = np.full(len(indices), self.sizes.users, np.int32)
        return self.arrangement.arranged(Instance(channels=channels, start=start, **rest), mask)

    def peak_gains(self, usual: tuple[float, float] = (0, 0)) -> Iterator[float]:
        """Per problem, the highest SNR that any base station can give any receive antenna.

        One that is surely within `usual` may be given as a bound, which takes less time to find.
        """
        for place in itertools.product(*map(range, self.shape or (1,))):
            band = slice(place[-1] * self.subcarriers, (place[-1] + 1) * self.subcarriers)
            channels = self._channels[place[:-1]][band]
            power, noise = (self._arrays[name][place] for name in ("power", "noise"))
            with np.errstate(over="ignore", invalid="ignore"):
                # By user, since one long sum would wake the threads of BLAS.
                rows = channels.reshape(-1, math.prod(channels.shape[-3:]))
                total = float(np.vecdot(rows, rows).real.max())
                least = total * self.sizes.tx / rows.shape[1] * power.min() / noise.max()
                peak = total * power.max() / noise.min()
                if not usual[0] < least <= peak < usual[1]:
                    gains = np.vecdot(channels, channels).real.swapaxes(-1, -2)
                    peak = (gains * (power / noise[..., None, None])).max()
            yield float(peak)

    def scaled_back(self, solution: Solution) -> Solution:
        """In the user's units and leading axes. NumPy arrays are scaled in place."""
        beamformers, rates, wsr, iterations, converged, status, trace = solution
        scale = amplitude(self._take(self._arrays["power"], self.everything), self.xp)
        top_weight = self._take(self._arrays["weights"], self.everything).max((-2, -1))
        beamformers *= self.arrangement.per_beam(scale).astype(wsr.dtype)
        beamformers, rates = (
            self.arrangement.given_beams(beamformers),
            self.arrangement.by_user(rates),
        )
        wsr *= top_weight.astype(wsr.dtype)
        if trace is not None:
            trace *= top_weight[:, None].astype(wsr.dtype)
        fields = map(self.unflatten, (beamformers, rates, wsr, iterations, converged, status))
        return Solution._make([*fields, None if trace is None else self.unflatten(trace)])

    def streams(self, separated: Sequence[Values]) -> Streams:
        """The given beamformers after `separation.separate`, in the user's units and axes."""
        rotation, receivers, sinr = map(self.arrangement.by_user, separated)
        given, noise = (
            self.arrangement.by_user(self._take(self._arrays[name], self.everything))
            for name in ("given", "noise")
        )
        kind = np.result_type(given.dtype, np.complex64)
        rotation = rotation if given.ndim == rotation.ndim else rotation[..., None, :, :]
        receivers = receivers / self.xp.sqrt(noise)[..., None, None, None]
        return Streams(
            self.unflatten((given @ rotation).astype(kind)),
            self._by_subcarrier(receivers.astype(kind), -3),
            self._by_subcarrier(sinr.astype(np.finfo(kind).dtype), -2),
        )

    def describe(self) -> str:
        cells, users, rx, tx = self.sizes
        band = f", {self.subcarriers} subcarriers" if self.subcarriers > 1 else ""
        return f"{cells} x {users} users{band}, {tx} x {rx} antennas"

    def unflatten(self, array: Values) -> Values:
        return array.reshape(self.shape + array.shape[1:])

    def _by_subcarrier(self, array: Values, axis: int) -> Values:
        """As `unflatten`, with the subcarriers of `axis` in place of the subbands."""
        array = self.xp.moveaxis(array, axis, 1)
        if self.subcarriers == 1:
            return self.unflatten(array[:, 0])
        *outer, band = self._channels.shape[:-5]
        whole = array.reshape(*outer, -1, *array.shape[2:])
        return whole[(*[slice(None)] * len(outer), slice(band))]

    def _product(self, raw: Values, scale: Values, kind: type) -> Values:
        """It comes before any rounding to single, where raw gains would underflow."""
        if self.xp is not np:
            return (raw * scale[..., None, None]).astype(kind)
        raw, users = np.asarray(raw), self.sizes.users
        out = _aligned(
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


def _aligned(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    """An empty array that JAX takes without a copy."""
    size = math.prod(shape) * kind.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(kind).reshape(shape)
