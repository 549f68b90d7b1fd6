"""Runs a function of one problem over many: in small chunks, sharded over all devices."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "problems"
# Channel entries that one device takes per call: enough to hide the cost of the call.
_ENTRIES_PER_CALL = 5 * 2**16
_MAX_PER_DEVICE = 8
_CALLS_IN_FLIGHT = 3
# Past this many channel entries, a CPU is faster on one problem at a time, which stays in cache.
_VECTORISE_UP_TO = 2**12
# Handing half of a short loop to another thread costs more than the loop.
_UNSPLIT_LOOPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def mesh_of(devices: int) -> Mesh:
    """A mesh of the first devices of all hosts, or of this host's first alone."""
    chosen = jax.local_devices()[:1] if devices == 1 else jax.devices()[:devices]
    return Mesh(np.array(chosen), (AXIS,))


def place(tree: Any, mesh: Mesh, sharded: bool) -> Any:
    """Puts arrays that every host holds on the mesh, split along their first axis or repeated."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS) if sharded else PartitionSpec())
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
        jax.tree.map(np.asarray, tree),
    )


def map_on_device(function: Callable, batch: Any, entries: int, may_stop: bool = False) -> Any:
    """`function` over the first axis. Under `vmap`, problems that stop early would run on."""
    if jax.default_backend() != "cpu" or (entries <= _VECTORISE_UP_TO and not may_stop):
        return jax.vmap(function)(batch)
    return lax.map(function, batch)


@functools.lru_cache(maxsize=256)
def _program(function: Callable, mesh: Mesh, entries: int, may_stop: bool) -> Callable:
    def block(shared: Any, batch: Any) -> Any:
        return map_on_device(functools.partial(function, shared), batch, entries, may_stop)

    if mesh.size == 1:
        small = jax.default_backend() == "cpu" and entries <= _ENTRIES_PER_CALL
        return jax.jit(block, compiler_options=_UNSPLIT_LOOPS if small else None)
    split = PartitionSpec(AXIS)
    sharded = jax.shard_map(
        block, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    # With several hosts, each needs all the results.
    gathered = NamedSharding(mesh, PartitionSpec() if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=gathered)


def map_in_chunks(
    function: Callable,
    shared: Any,
    load: Callable[[np.ndarray], Any],
    indices: np.ndarray,
    entries: int,
    alone: bool,
    may_stop: bool = False,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yields `(indices, results)` of `function(shared, problem)`, a chunk at a time, on the host.

    The chunk size follows from the size of one problem (`entries`), and the last chunk is padded,
    so one compiled program serves batches of any length. A problem that came `alone` is not padded.
    """
    mesh = mesh_of(1 if alone else jax.device_count())
    roominess = 1 if jax.default_backend() == "cpu" else 64
    per_device = min(_ENTRIES_PER_CALL * roominess // entries, _MAX_PER_DEVICE * roominess)
    size = 1 if alone else mesh.size * max(per_device, 1)
    program = _program(function, mesh, entries, may_stop)
    if not alone:  # For one call, `jit` moves the arrays faster by itself.
        shared = place(shared, mesh, sharded=False)
    pending: collections.deque = collections.deque()

    def collect() -> tuple[np.ndarray, Any]:
        chunk, results = pending.popleft()
        return chunk, jax.tree.map(lambda x: np.asarray(x)[: len(chunk)], results)

    for first in range(0, len(indices), size):
        chunk = indices[first : first + size]
        batch = load(np.resize(chunk, size))
        if not alone:
            batch = place(batch, mesh, sharded=True)
        pending.append((chunk, program(shared, batch)))
        if len(pending) >= _CALLS_IN_FLIGHT:
            yield collect()
    while pending:
        yield collect()
