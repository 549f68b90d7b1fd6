"""Between the user's arrays and the driver's: leading axes, units and the order of axes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepfp_jax.problem import Arrays, Problem, amplitude, broadcast, normalise
from deepfp_jax.solution import Solution
from deepfp_jax.solving import batching
from deepfp_jax.solving.driver import Instance, Shared


@functools.partial(jax.jit, static_argnums=(0, 3))
def _map_traced(function: Callable, shared: Shared, instances: Instance, entries: int) -> Any:
    one = functools.partial(function, shared)
    return batching.map_on_device(one, instances, entries, may_stop=shared.tol is not None)


class Batch:
    """A problem's leading axes, seen as one flat list and converted a chunk at a time."""

    def __init__(self, problem: Problem, given: Any, xp: Any) -> None:
        self.xp = xp
        self.shape = np.broadcast_shapes(problem.batch_shape, np.shape(given)[:-4])
        self.count = math.prod(self.shape)
        self.everything = np.arange(self.count)
        self.entries = math.prod(problem.channels.shape[-5:])
        known = len(problem.batch_shape)
        self.arrays = Arrays(*(self._widen(x, x.ndim - known) for x in broadcast(problem, xp)))
        self.given = None if given is None else self._widen(given, 4)

    def _widen(self, array: Any, core: int) -> Any:
        return self.xp.broadcast_to(array, (self.shape or (1,)) + array.shape[-core:])

    def take(self, array: Any, indices: np.ndarray) -> Any:
        leading = self.shape or (1,)
        if self.xp is jnp:
            return array.reshape(-1, *array.shape[len(leading) :])
        if len(leading) == 1 and (np.diff(indices) == 1).all():
            return array[indices[0] : indices[-1] + 1]  # A view, where indexing would copy.
        return array[np.unravel_index(indices, leading)]

    def unflatten(self, array: Any) -> Any:
        return array.reshape(self.shape + array.shape[1:])

    def instances(self, indices: np.ndarray, double: bool) -> Instance:
        arrays = Arrays(*(self.take(x, indices) for x in self.arrays))
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports overflow.
            channels, weights = normalise(arrays, double, self.xp)
        if self.given is None:
            return Instance(channels, weights, indices.astype(np.uint32))
        scale = amplitude(arrays.power, self.xp)[..., None, None, None]
        beams = self.take(self.given, indices).conj().mT / self.xp.where(scale > 0, scale, np.inf)
        return Instance(channels, weights, beams.astype(channels.dtype))

    def peak_gains(self) -> np.ndarray:
        """Per problem, the highest SNR that any base station can give any receive antenna."""
        peaks = np.empty(self.count)
        with np.errstate(over="ignore", invalid="ignore"):
            for index, place in enumerate(np.ndindex(self.shape or (1,))):
                channels, power, noise, _ = (x[place] for x in self.arrays)
                gains = np.vecdot(channels, channels).real.max(-1)
                peaks[index] = (gains * (power / noise[..., None])).max()
        return peaks

    def map_traced(self, function: Callable, shared: Shared, double: bool) -> Any:
        return _map_traced(function, shared, self.instances(self.everything, double), self.entries)

    def map_on_host(
        self, function: Callable, shared: Shared, indices: np.ndarray, double: bool, store: Callable
    ) -> None:
        load = functools.partial(self.instances, double=double)
        alone, may_stop = self.count == 1, shared.tol is not None
        with jax.enable_x64(double):
            for chunk, results in batching.map_in_chunks(
                function, shared, load, indices, self.entries, alone, may_stop
            ):
                store(chunk, results)

    def to_user_units(self, solution: Solution, indices: np.ndarray) -> Solution:
        real = solution.wsr.dtype
        scale = amplitude(self.take(self.arrays.power, indices), self.xp).astype(real)
        top_weight = self.take(self.arrays.weights, indices).max((-2, -1)).astype(real)
        return solution._replace(
            beamformers=solution.beamformers.conj().mT * scale[..., None, None, None],
            wsr=solution.wsr * top_weight,
            trace=solution.trace * top_weight[:, None],
        )
