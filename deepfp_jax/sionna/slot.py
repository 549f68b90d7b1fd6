"""One slot in Sionna's axes, as a `Problem` of the users that it schedules, and the way back."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import bands, fields
from deepfp_jax.inputs.arrays import as_field
from deepfp_jax.problem import Problem
from deepfp_jax.sionna import continuity
from deepfp_jax.solution import Solution

_CHANNEL_AXES = "batch, rx, rx_ant, tx, tx_ant, symbol, fft"
# The axes of the other arrays. Sionna's own two may stop early, and ours broadcast as in NumPy.
_FROM_THE_LEFT = {
    "tx_power": "batch, tx, stream, symbol, fft",
    "no": "batch, rx, rx_ant, symbol, subcarrier",
}
_OUR_AXES = {"cell user": "rx", "cell user bs": "rx, tx", "bs": "tx", "bs tx": "tx, tx_ant"}
_FROM_THE_RIGHT = {
    name: f"batch, {_OUR_AXES[field.axes]}"
    for name, field in fields.FIELDS.items()
    if field.scale and name != "ranks"  # These follow from `tx_power`.
}
KEYWORDS = ("no", *_FROM_THE_RIGHT)


class Grid(NamedTuple):
    """What stays from slot to slot."""

    served: np.ndarray  # [tx, user]: the receivers of each station
    streams: int  # per station
    fft: int
    subcarriers: np.ndarray  # the places in the FFT that are not nulled
    subband: int | None
    parts: int  # the users that each receiver counts as: 1, or its streams

    def sizes(self, name: str, shape: tuple[int, ...]) -> dict[str, int]:
        """The length of every named axis, for channels of this shape."""
        found = dict(zip(_CHANNEL_AXES.split(", "), shape, strict=False))
        fixed = {"rx": int(self.served.max()) + 1, "tx": len(self.served), "fft": self.fft}
        if len(shape) != 7 or 0 in shape or found | fixed != found:
            wanted = ", ".join(f"{axis} = {size}" for axis, size in fixed.items())
            raise InputError(
                f"{name} has shape {shape}; give [{_CHANNEL_AXES}] with {wanted}, as the stream "
                "management and the resource grid say"
            )
        if (streams := self.streams // self.served.shape[1]) > min(shape[2], shape[4]):
            raise InputError(
                f"{streams} streams per user do not fit {shape[2]} receive and {shape[4]} transmit "
                "antennas; give the stream management fewer"
            )
        return found | {"stream": self.streams, "subcarrier": len(self.subcarriers)}


class Slot:
    """Arrays here lead with `[batch, symbol, subband]`. Symbols that are all alike count as one.

    `h` is the channel as the stations know it. `arrays` holds `tx_power`, `no` and any others.
    """

    def __init__(
        self, grid: Grid, sizes: Mapping[str, int], h: np.ndarray, arrays: Mapping[str, ArrayLike]
    ) -> None:
        self._served, self._parts = grid.served, grid.parts
        self.shares_receivers = grid.parts > 1
        self._subcarriers, self._subband = grid.subcarriers, grid.subband
        self._band_of = bands.subband_of(len(grid.subcarriers), grid.subband or 1)
        self._h, self._fft = _one_symbol_if_alike(h), grid.fft
        self._arrays = {name: _fitted(name, x, sizes) for name, x in arrays.items()}
        by_symbol = [self._h, *(x for x in self._arrays.values() if x.ndim >= 5)]
        self._leading = (len(h), max(x.shape[-2] for x in by_symbol), int(self._band_of[-1]) + 1)

        power = self._per_subband(self._arrays["tx_power"])
        self._budgets = power.sum(-1)
        self._schedule(power > 0)

    def with_layers(self, layers: np.ndarray) -> "Slot":
        """The same budgets for each receiver's first `layers` streams, in `by_receiver`'s axes."""
        slot, is_on = copy.copy(self), self._by_place(self._is_on)
        vars(slot).pop("problem", None)
        slot._schedule(is_on & (is_on.cumsum(-1) <= layers.reshape(*is_on.shape[:-1], 1)))
        return slot

    @functools.cached_property
    def problem(self) -> Problem:
        channels = self._at_subcarriers(self._h.transpose(0, 5, 6, 1, 3, 2, 4), self._subcarriers)
        no = self._arrays["no"].transpose(0, 3, 4, 1, 2)
        no = self._at_subcarriers(no, np.arange(len(self._subcarriers)))
        if not no.all():
            raise InputError("no holds 0; give the noise power, in the unit of tx_power")
        # A user has one noise level. Where it meets more noise, its channel is weaker instead.
        least = bands.reduce(np.minimum, no.min(-1), self._subband or 1, 2)
        is_scheduled = (self.ranks > 0)[:, :, self._band_of, ..., None]
        scale = is_scheduled * np.sqrt(least[:, :, self._band_of, ..., None] / no)
        channels *= scale[..., None, :, None].astype(channels.real.dtype)
        given, _ = fields.split_goal(self.fields())
        return Problem(channels, self._budgets, least, subband=self._subband, **given)

    def on_own_modes(self, problem: Problem) -> Problem:
        """Each user hears one eigenmode of its link per stream, the strongest that are free."""
        own = np.einsum("...ckcrt->...ckrt", problem.channels)
        modes = np.linalg.svd(own, full_matrices=False).U.conj().mT
        place = np.arange(modes.shape[-2]) - self._first_modes[..., None]
        is_heard = ((place >= 0) & (place < self.ranks[..., None]))[:, :, self._band_of]
        narrowed = copy.copy(problem)
        narrowed.channels = (modes * is_heard[..., None])[..., None, :, :] @ problem.channels
        return narrowed

    def fields(self) -> dict[str, Any]:
        """The arrays that `Problem` and `solve` take by name, for the scheduled users."""
        return {
            name: self._scheduled(name, x)
            for name, x in self._arrays.items()
            if name in _FROM_THE_RIGHT
        }

    @property
    def resource_sizes(self) -> np.ndarray:
        """The subcarriers in each resource, which is a subband of one symbol."""
        return np.tile(bands.lengths(len(self._subcarriers), self._subband or 1), self._leading[1])

    def subband_mean(self, values: np.ndarray) -> np.ndarray:
        return bands.mean(values, self._subband or 1, 2)

    def by_receiver(self, values: np.ndarray, absent: float) -> np.ndarray:
        """`[batch, resource, cell, receiver, stream]` of the scheduled users' `[..., stream]`."""
        whole = self._by_place(self._all_users(values, absent))
        return whole.reshape(len(whole), -1, *whole.shape[3:])

    def by_user(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `by_receiver`."""
        whole = values.reshape(*self._is_on.shape[:5], -1)
        return np.take_along_axis(whole, self._users[..., None], 4)

    def starves(self, whole: Solution) -> bool:
        """Whether a scheduled user with a weight and a channel gets no beam in the whole slot."""
        has_beam = self._by_place(np.any(whole.beamformers, -2)).any((1, 2, -1))
        is_wanted = (self.ranks > 0) & (self.fields().get("weights", 1) > 0)
        is_wanted = self.by_receiver(is_wanted[..., None], False).any((1, -1))
        batch, cell, user = np.nonzero(is_wanted & ~has_beam)
        return bool(self._h[batch, self._served[cell, user], :, cell].any())

    def whole(self, found: Solution) -> Solution:
        """For all users, with each one's streams in places that have power, and steady."""
        first = np.maximum(self._is_on.cumsum(-1) - 1, 0)[..., None, :]
        rows = np.take_along_axis(self._all_users(np.asarray(found.beamformers)), first, -1).mT
        rows = rows * self._is_on[..., None]
        is_on = self._by_place(self._is_on)
        beams = rows.reshape(*is_on.shape, -1).mT
        origins, turns = continuity.steady(self._as_received(beams), is_on)
        beams = continuity.moved(beams, origins, turns)
        rates = self._all_users(np.asarray(found.rates))
        if self.shares_receivers:
            rates = np.take_along_axis(self._by_place(rates), origins, -1).reshape(rates.shape)
        return found._replace(beamformers=beams.mT.reshape(rows.shape).mT, rates=rates)

    def precoding_matrix(self, beamformers: np.ndarray) -> np.ndarray:
        """Sionna's `[batch, tx, symbol, fft, tx_ant, stream]`, from those of `whole`."""
        by_station = beamformers.transpose(0, 3, 1, 2, 5, 4, 6)
        by_station = by_station.reshape(*by_station.shape[:5], -1)
        g = np.zeros((*by_station.shape[:3], self._fft, *by_station.shape[4:]), beamformers.dtype)
        g[:, :, :, self._subcarriers] = by_station[:, :, :, self._band_of]
        return g

    def _schedule(self, is_on: np.ndarray) -> None:
        served = self._served.repeat(self._parts, axis=1)
        self._is_on = is_on.reshape(*self._leading, *served.shape, -1)
        counts = self._is_on.sum(-1)
        most = max((counts > 0).sum(-1).max(), 1)
        self._users = np.argsort(counts == 0, axis=-1, kind="stable")[..., :most]
        self._receivers = served[np.arange(len(served))[:, None], self._users]
        self.ranks = np.take_along_axis(counts, self._users, -1)
        before = self._by_place(counts).cumsum(-1).reshape(counts.shape)
        self._first_modes = np.take_along_axis(before - counts, self._users, -1)

    def _as_received(self, beams: np.ndarray) -> np.ndarray:
        """H V, which a receiver estimates. Between subbands, H is smooth and V has to be."""
        if len(self._subcarriers) > self._leading[2]:
            return beams
        own = self._h[:, self._served, :, np.arange(len(self._served))[:, None]]
        return own[..., self._subcarriers].transpose(2, 5, 6, 0, 1, 3, 4) @ beams

    def _by_place(self, values: np.ndarray) -> np.ndarray:
        """`[..., cell, receiver, stream]`, also where each stream counts as a user."""
        return values.reshape(*self._leading, *self._served.shape, -1)

    def _all_users(self, values: np.ndarray, absent: float = 0) -> np.ndarray:
        """`[..., cell, user, ...]` with the users that were left out."""
        core = values.shape[5:]
        whole = np.full((*self._is_on.shape[:5], *core), absent, values.dtype)
        np.put_along_axis(whole, self._users[(..., *[None] * len(core))], values, axis=4)
        return whole

    def _per_subband(self, tx_power: np.ndarray) -> np.ndarray:
        power = tx_power[..., self._subcarriers].transpose(0, 3, 4, 1, 2)
        first = power[:, :, :: self._subband or 1]
        if not np.allclose(power, first[:, :, self._band_of], rtol=1e-5, atol=0):
            raise InputError(
                f"tx_power changes within a subband of {self._subband} subcarriers, which shares "
                "its beamformers; schedule whole subbands, or make subband smaller"
            )
        return np.broadcast_to(first, self._leading + first.shape[3:])

    def _at_subcarriers(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`[batch, symbol, subcarrier, cell, user, ...]` of `[batch, symbol, place, rx, ...]`."""
        batch, symbol, place = np.ix_(*map(np.arange, values.shape[:2]), places)
        grid = (index[..., None, None] for index in (batch, symbol, place))
        return values[(*grid, self._receivers[:, :, self._band_of])]

    def _scheduled(self, name: str, values: np.ndarray) -> np.ndarray:
        if not fields.has_users(name):
            return values[:, None, None]
        if values.ndim < 7:
            return values[np.arange(len(values)).reshape(-1, 1, 1, 1, 1), self._receivers]
        by_link = values.mean((2, 4)).transpose(0, 3, 4, 1, 2)  # It was given per channel entry.
        by_user = self._at_subcarriers(by_link, np.arange(len(self._subcarriers)))
        return self.subband_mean(by_user)


def _fitted(name: str, given: ArrayLike, sizes: Mapping[str, int]) -> np.ndarray:
    values = np.asarray(as_field(name, given, like="power"))
    axes = (_FROM_THE_LEFT | _FROM_THE_RIGHT)[name]
    if name == "csi_error" and values.ndim == 7:  # as Sionna's channel estimators give it
        axes = _CHANNEL_AXES.replace("fft", "subcarrier")
    shape = tuple(sizes[axis] for axis in axes.split(", "))
    missing = len(shape) - values.ndim if name in _FROM_THE_LEFT else 0
    try:
        values = np.broadcast_to(values.reshape(values.shape + (1,) * missing), shape)
    except ValueError:
        part = "first" if name in _FROM_THE_LEFT else "last"
        raise InputError(
            f"{name} has shape {values.shape}; give a scalar, [{axes}] = {shape}, or the {part} "
            "of these axes"
        ) from None
    return _one_symbol_if_alike(values) if "symbol" in axes else values


def _one_symbol_if_alike(values: np.ndarray) -> np.ndarray:
    first = values[..., :1, :]
    return first if values.shape[-2] == 1 or (values == first).all() else values
