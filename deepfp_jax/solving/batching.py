"""Runs a function of one problem over many: in small chunks, sharded over all devices."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped

from deepfp_jax.solving import memory, programs
from deepfp_jax.solving.instance import Instance, Shared
from deepfp_jax.solving.scaling import Batch

Result = TypeVar("Result")
Tree = TypeVar("Tree")
OfOne = Callable[[Shared, Instance], Result]

AXIS = "problems"
# Channel entries that one device takes per call: enough to hide the cost of the call.
_ENTRIES_PER_CALL = 5 * 2**16
_MAX_PER_DEVICE = 8
_CALLS_IN_FLIGHT = 3
# Past this many channel entries, a CPU is faster on one problem at a time, which stays in cache.
_VECTORISE_UP_TO = 2**12
# Handing half of a short loop to another thread costs more than the loop.
_UNSPLIT_UP_TO = 5 * 2**16
_UNSPLIT_LOOPS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def mesh_of(devices: int) -> Mesh:
    """A mesh of the first devices of all hosts, or of this host's first alone."""
    chosen = jax.local_devices()[:1] if devices == 1 else jax.devices()[:devices]
    return Mesh(np.array(chosen), (AXIS,))


def place(tree: Tree, mesh: Mesh, sharded: bool) -> Tree:
    """Puts arrays that every host holds on the mesh, split along their first axis or repeated."""
    sharding = NamedSharding(mesh, PartitionSpec(AXIS) if sharded else PartitionSpec())
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
        jax.tree.map(np.asarray, tree),
    )


def map_on_device(
    function: Callable[[Instance], Result], batch: Instance, entries: int, may_stop: bool
) -> Result:
    """`function` over the first axis. Under `vmap`, problems that stop early would run on."""
    if jax.default_backend() != "cpu" or (entries <= _VECTORISE_UP_TO and not may_stop):
        return jax.vmap(function)(batch)
    return lax.map(function, batch)


def _build(function: OfOne[Result], mesh: Mesh, entries: int, may_stop: bool) -> Wrapped:
    def block(shared: Shared, batch: Instance) -> Result:
        return map_on_device(functools.partial(function, shared), batch, entries, may_stop)

    if mesh.size == 1:
        small = jax.default_backend() == "cpu" and entries <= _UNSPLIT_UP_TO
        return jax.jit(block, compiler_options=_UNSPLIT_LOOPS if small else None)
    split = PartitionSpec(AXIS)
    sharded = jax.shard_map(
        block, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    # With several hosts, each needs all the results.
    gathered = NamedSharding(mesh, PartitionSpec() if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=gathered)


@dataclasses.dataclass(frozen=True)
class Chunks(Generic[Result]):
    """`function(shared, problem)` over a batch, in chunks of one size, on the host.

    The size follows from that of one problem, and the last chunk is padded, so one compiled program
    serves batches of any length. A batch of one is not padded.
    """

    function: OfOne[Result]
    shared: Shared
    batch: Batch
    double: bool
    streams: int
    stream_squares: float = 0
    local: bool = False  # Other hosts have other work.

    def run(self, indices: np.ndarray, store: Callable[[np.ndarray, Result], None]) -> None:
        """Calls `store(indices, results)` for each chunk."""
        with jax.enable_x64(self.double):
            mesh, size, in_flight = self._layout(indices)
            shared = self.shared if size == 1 else place(self.shared, mesh, sharded=False)
            pending: collections.deque[tuple[np.ndarray, Result]] = collections.deque()

            def collect() -> None:
                chunk, results = pending.popleft()
                store(chunk, jax.tree.map(lambda x: np.asarray(x)[: len(chunk)], results))

            for first in range(0, len(indices), size):
                chunk = indices[first : first + size]
                program, loaded = self._load(mesh, np.resize(chunk, size))
                pending.append((chunk, program(shared, loaded)))
                if len(pending) >= in_flight:
                    collect()
            while pending:
                collect()

    def _layout(self, indices: np.ndarray) -> tuple[Mesh, int, int]:
        """The devices, the chunk size and the calls in flight. Short of memory, all are one."""
        devices = jax.local_devices() if self.local else jax.devices()
        alone = (mesh_of(1), 1, 1)
        usual = alone
        if self.batch.count > 1:
            roominess = 1 if jax.default_backend() == "cpu" else 64
            per_device = min(
                _ENTRIES_PER_CALL * roominess // self.batch.entries, _MAX_PER_DEVICE * roominess
            )
            mesh = Mesh(np.array(devices), (AXIS,))
            usual = (mesh, mesh.size * max(per_device, 1), _CALLS_IN_FLIGHT)
        least = memory.least_bytes(self.batch.sizes, self.streams, self.double, self.stream_squares)
        least *= self.batch.subcarriers
        if memory.surely_fits(least * usual[1]):
            return usual
        what = f"one problem of {self.batch.describe()} and {self.streams} streams per user"
        memory.require(least, what)
        if usual is not alone:
            needed = self._bytes(usual[0], np.resize(indices, usual[1]))
            if usual[0].is_multi_process:  # All hosts must choose alike.
                memory.require(needed, what)
                return usual
            if needed <= memory.free_bytes():
                return usual[0], usual[1], 1
        memory.require(self._bytes(alone[0], indices[:1]), what)
        return alone

    def _bytes(self, mesh: Mesh, chunk: np.ndarray) -> int:
        program, loaded = self._load(mesh, chunk)
        shared = self.shared if len(chunk) == 1 else place(self.shared, mesh, sharded=False)
        return memory.program_bytes(program, mesh, shared, loaded)

    def _load(self, mesh: Mesh, chunk: np.ndarray) -> tuple[Wrapped, Instance]:
        loaded = self.batch.scaled(chunk, self.double)
        settings = (self.function, mesh, self.batch.entries, self.shared.tol is not None)
        program = programs.get(settings, loaded, lambda: _build(*settings))
        # For one problem, `jit` moves the arrays faster by itself.
        return program, loaded if len(chunk) == 1 else place(loaded, mesh, sharded=True)
