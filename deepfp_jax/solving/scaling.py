"""Steps 3 and 5: from the user's units and axes to a flat list at power = noise = 1, and back."""

import math
from types import ModuleType
from typing import NamedTuple

import chex
import numpy as np

from deepfp_jax.problem import Problem, amplitude
from deepfp_jax.solution import Solution, Values
from deepfp_jax.solving.driver import Instance


class _Arrays(NamedTuple):
    """A problem's arrays, all with the same leading axes."""

    channels: Values
    power: Values
    noise: Values
    weights: Values


class Batch:
    """A problem's leading axes as one flat list. Chunks are scaled on demand, so memory stays flat.

    `xp` is `numpy`, or `jax.numpy` under a JAX transformation. Random starts are numbered from
    `first`.
    """

    def __init__(
        self, problem: Problem, given: "Values | None", xp: ModuleType = np, first: int = 0
    ) -> None:
        self.xp, self.first, self.sizes = xp, first, problem.sizes
        given_shape = () if given is None else given.shape
        self.shape = np.broadcast_shapes(problem.batch_shape, given_shape[:-4])
        self.count = math.prod(self.shape)
        self.everything = np.arange(self.count)
        cells, users, rx, tx = self.sizes
        self._arrays = _Arrays(
            self._widen(problem.channels, (cells, users, cells, rx, tx)),
            self._widen(problem.power, (cells,)),
            self._widen(problem.noise, (cells, users)),
            self._widen(problem.weights, (cells, users)),
        )
        self._given = None if given is None else self._widen(given, given_shape[-4:])
        self.entries = math.prod(self._arrays.channels.shape[-5:])
        self.is_double = self._arrays.channels.dtype in (np.float64, np.complex128)

    def scaled(self, indices: np.ndarray, double: bool) -> Instance:
        """Channels at power = noise = 1, and weights with a maximum of 1."""
        xp = self.xp
        real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
        channels, power, noise, weights = (self._take(x, indices) for x in self._arrays)
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports overflow.
            gain = amplitude(power, xp)[..., None, None, :] / xp.sqrt(noise)[..., None]
            if not double and channels.dtype in (np.float32, np.complex64):
                gain = gain.astype(channels.dtype)
            # The product comes before any rounding to single, where raw gains would underflow.
            channels = (channels * gain[..., None, None]).astype(complex_, copy=False)
        largest = weights.max(axis=(-2, -1), keepdims=True)
        weights = (weights / xp.where(largest > 0, largest, 1)).astype(real)
        if self._given is None:
            return Instance(channels, weights, (self.first + indices).astype(np.uint32))
        scale = amplitude(power, xp)[..., None, None, None]
        beams = self._take(self._given, indices).conj().mT / xp.where(scale > 0, scale, np.inf)
        return Instance(channels, weights, beams.astype(complex_))

    def peak_gains(self) -> np.ndarray:
        """Per problem, the highest SNR that any base station can give any receive antenna."""
        peaks = np.empty(self.count)
        with np.errstate(over="ignore", invalid="ignore"):
            for index, place in enumerate(np.ndindex(self.shape or (1,))):
                channels, power, noise, _ = (x[place] for x in self._arrays)
                gains = np.vecdot(channels, channels).real.max(-1)
                peaks[index] = (gains * (power / noise[..., None])).max()
        return peaks

    def scaled_back(self, solution: Solution) -> Solution:
        """In the user's units and leading axes. NumPy arrays are scaled in place."""
        chex.assert_tree_shape_prefix(solution, (self.count,))
        beamformers, rates, wsr, iterations, converged, status, trace = solution
        scale = amplitude(self._take(self._arrays.power, self.everything), self.xp)
        top_weight = self._take(self._arrays.weights, self.everything).max((-2, -1))
        beamformers *= scale[..., None, None, None].astype(wsr.dtype)
        wsr *= top_weight.astype(wsr.dtype)
        if trace is not None:
            trace *= top_weight[:, None].astype(wsr.dtype)
        fields = map(self.unflatten, (beamformers, rates, wsr, iterations, converged, status))
        return Solution._make([*fields, None if trace is None else self.unflatten(trace)])

    def describe(self) -> str:
        cells, users, rx, tx = self.sizes
        return f"{cells} x {users} users, {tx} x {rx} antennas"

    def unflatten(self, array: Values) -> Values:
        return array.reshape(self.shape + array.shape[1:])

    def _widen(self, array: Values, core: tuple[int, ...]) -> Values:
        return self.xp.broadcast_to(array, (self.shape or (1,)) + core)

    def _take(self, array: Values, indices: np.ndarray) -> Values:
        leading = self.shape or (1,)
        if self.xp is not np:  # A traced batch is only ever taken whole.
            return array.reshape(-1, *array.shape[len(leading) :])
        if len(leading) == 1 and (np.diff(indices) == 1).all():
            return array[indices[0] : indices[-1] + 1]  # A view, where indexing would copy.
        return array[np.unravel_index(indices, leading)]
