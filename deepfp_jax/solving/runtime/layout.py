"""How many problems run side by side, and how many go to a device in one call."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from deepfp_jax.solving.runtime import placing

One = TypeVar("One")
Result = TypeVar("Result")

# Channel entries that one device takes per call: enough to hide the cost of the call.
_ENTRIES_PER_CALL = 5 * 2**16
_MOST_GROUPS, _MOST_PER_CALL = 16, 512  # of a short batch, and the problems of a long one
# Past this many channel entries, a CPU is faster on one problem at a time, which stays in cache.
_VECTORISE_UP_TO = 2**12
_SHORT_GROUP, _LONGEST_GROUP = 8, 64
_ENTRIES_PER_GROUP = 2**11  # They hide the cost of starting each operation.
_BYTES_ON_A_GPU = 2**28  # by `memory.least_bytes`
_MOST_ON_A_GPU = 2**18
_CALLS_IN_FLIGHT = 3


class Layout(NamedTuple):
    mesh: Mesh
    group: int = 1  # problems under one `vmap`
    groups: int = 1  # the most on one device in one call. Only those that hold problems run.
    in_flight: int = 1  # calls

    @property
    def chunk(self) -> int:
        return self.mesh.size * self.group * self.groups

    def groups_for(self, count: int) -> int:
        return -(-count // (self.mesh.size * self.group))

    def spread(self, array: np.ndarray) -> np.ndarray:
        """A part of a chunk as a whole one, with as many problems on each device."""
        whole = placing.aligned_empty((self.chunk, *array.shape[1:]), array.dtype)
        used = self._by_device(array)
        self._by_device(whole)[:, : used.shape[1]] = used
        return whole

    def gathered(self, count: int, whole: np.ndarray) -> np.ndarray:
        """The results of the `count` problems that were `spread`."""
        if self.mesh.size > 1:
            whole = np.concatenate(self._by_device(whole)[:, : self.groups_for(count) * self.group])
        return whole[:count]

    def _by_device(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self.mesh.size, len(array) // self.mesh.size, *array.shape[1:])


def on_cpus(mesh: Mesh, entries: int, may_stop: bool, is_long: bool) -> Layout:
    """It follows from the size of one problem, so one program serves batches of any length."""
    group = 1
    if _is_vectorised(entries, may_stop):
        fitting = min(2 ** int(math.log2(max(_ENTRIES_PER_GROUP / entries, 1))), _LONGEST_GROUP)
        group = max(fitting * is_long, _SHORT_GROUP)
    most = _MOST_PER_CALL if is_long else _MOST_GROUPS * group
    groups = max(min(_ENTRIES_PER_CALL // entries, most) // group, 1)
    return Layout(mesh, group, groups, _CALLS_IN_FLIGHT)


def on_gpus(mesh: Mesh, count: int, least_bytes: int) -> Layout:
    """All go side by side. The size is a power of 8, so a few programs serve all lengths."""
    most = min(max(_BYTES_ON_A_GPU // least_bytes, 1), _MOST_ON_A_GPU)
    group = 1
    while group * mesh.size < count:
        group *= 8
    return Layout(mesh, min(group, most), 1, _CALLS_IN_FLIGHT)


def map_on_device(
    function: Callable[[One], Result], batch: One, entries: int, may_stop: bool
) -> Result:
    """`function` over the first axis, under a JAX transformation."""
    if jax.default_backend() != "cpu" or _is_vectorised(entries, may_stop):
        return jax.vmap(function)(batch)
    if len(jax.tree.leaves(batch)[0]) == 1:  # A loop would copy its arguments.
        return _alone(function, batch)
    return lax.map(function, batch)


def map_groups(
    function: Callable[[One], Result], layout: Layout, used: Array, batch: One
) -> Result:
    """`function` over the first `used` groups of one device's problems."""
    group = layout.group
    of_group = jax.vmap(function) if group > 1 else functools.partial(_alone, function)
    if layout.groups == 1:
        return of_group(batch)
    of_group = jax.jit(of_group)  # Its shapes and the loop then share one trace.

    def problems(number: Any) -> One:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, number * group, group), batch)

    def add(number: Array, results: Result) -> Result:
        write = functools.partial(
            lax.dynamic_update_slice_in_dim, start_index=number * group, axis=0
        )
        return jax.tree.map(write, results, of_group(problems(number)))

    def blank(x: Any) -> Array:
        return jnp.zeros((group * layout.groups, *x.shape[1:]), x.dtype)

    return lax.fori_loop(0, used, add, jax.tree.map(blank, of_group.eval_shape(problems(0))))


def _alone(function: Callable[[One], Result], batch: One) -> Result:
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))


def _is_vectorised(entries: int, may_stop: bool) -> bool:
    """Under `vmap`, problems that stop early would run on."""
    return entries <= _VECTORISE_UP_TO and not may_stop
