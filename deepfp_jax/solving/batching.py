"""Runs a function of one problem over many: in small chunks, sharded over all devices."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped

from deepfp_jax import models
from deepfp_jax.solving import compiling, memory, placing, programs
from deepfp_jax.solving.instance import Instance, Shared
from deepfp_jax.solving.scaling import Batch

Result = TypeVar("Result")
OfOne = Callable[[Shared, Instance], Result]

# Channel entries that one device takes per call: enough to hide the cost of the call.
_ENTRIES_PER_CALL = 5 * 2**16
_MAX_PER_DEVICE = 8
_CALLS_IN_FLIGHT = 3
# Past this many channel entries, a CPU is faster on one problem at a time, which stays in cache.
_VECTORISE_UP_TO = 2**12
_UNSPLIT_UP_TO = 5 * 2**16  # channel entries


def map_on_device(
    function: Callable[[Instance], Result], batch: Instance, entries: int, may_stop: bool
) -> Result:
    """`function` over the first axis. Under `vmap`, problems that stop early would run on."""
    if jax.default_backend() != "cpu" or (entries <= _VECTORISE_UP_TO and not may_stop):
        return jax.vmap(function)(batch)
    if len(batch.channels) == 1:  # A loop would copy its arguments.
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))
    return lax.map(function, batch)


def _jitted(function: OfOne[Result], mesh: Mesh, entries: int, may_stop: bool) -> Wrapped:
    def block(shared: Shared, batch: Instance) -> list[Array]:
        one = functools.partial(function, shared)
        return jax.tree.leaves(map_on_device(one, batch, entries, may_stop))

    if mesh.size == 1:
        return jax.jit(block, keep_unused=True)
    split = PartitionSpec(placing.AXIS)
    sharded = jax.shard_map(
        block, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    # With several hosts, each needs all the results.
    gathered = NamedSharding(mesh, PartitionSpec() if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=gathered, keep_unused=True)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """`function(shared, problem)` over a batch, in chunks of one size, on the host.

    The size follows from that of one problem, and the last chunk is padded, so one compiled program
    serves batches of any length. A batch of one is not padded.
    """

    function: OfOne[object]
    label: str | None  # names `function` in the cache on disk
    shared: Shared
    batch: Batch
    double: bool
    streams: int
    stream_squares: float = 0
    local: bool = False  # Other hosts have other work.

    def run(self, indices: Iterable[int], targets: Sequence[np.ndarray]) -> None:
        """Writes the first results of `function` to `targets[n][indices]`."""
        waiting = iter(indices)
        if (first := next(waiting, None)) is None:
            return
        waiting = itertools.chain([first], waiting)
        with jax.enable_x64(self.double):
            mesh, size, in_flight = self._layout(np.array([first]))
            shared = self._shared_on(mesh)
            pending: collections.deque[tuple[np.ndarray, Callable]] = collections.deque()

            def collect() -> None:
                chunk, wait = pending.popleft()
                for target, values in zip(targets, wait(), strict=False):
                    target[chunk] = self.batch.arrangement.without_padding(values[: len(chunk)])

            while len(chunk := np.array(list(itertools.islice(waiting, size)))):
                whole = chunk if len(chunk) == size else np.resize(chunk, size)
                program, loaded = self._load(mesh, shared, whole)
                pending.append((chunk, program.start(shared, loaded)))
                if len(pending) >= in_flight:
                    collect()
            while pending:
                collect()

    def _layout(self, indices: np.ndarray) -> tuple[Mesh, int, int]:
        """The devices, the chunk size and the calls in flight. Short of memory, all are one."""
        devices = jax.local_devices() if self.local else jax.devices()
        alone = (placing.mesh_of(1), 1, 1)
        usual = alone
        if self.batch.count > 1:
            roominess = 1 if jax.default_backend() == "cpu" else 64
            per_device = min(
                _ENTRIES_PER_CALL * roominess // self.batch.entries, _MAX_PER_DEVICE * roominess
            )
            mesh = placing.mesh_over(*devices)
            usual = (mesh, mesh.size * max(per_device, 1), _CALLS_IN_FLIGHT)
        least = memory.least_bytes(
            self.batch.arrangement.solved, self.streams, self.double, self.stream_squares
        )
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
        shared = self._shared_on(mesh)
        program, loaded = self._load(mesh, shared, chunk)
        return memory.on_all_devices(mesh, program.bytes_needed(shared, loaded))

    def _shared_on(self, mesh: Mesh) -> Shared:
        return self.shared if self._jit_places(mesh) else placing.place_shared(self.shared, mesh)

    def _jit_places(self, mesh: Mesh) -> bool:
        """One problem then goes to the user's default device."""
        return mesh.size == 1 and self.batch.count == 1 and not compiling.loads_programs()

    def _load(
        self, mesh: Mesh, shared: Shared, chunk: np.ndarray
    ) -> tuple[compiling.Program, Instance]:
        loaded = self.batch.scaled(chunk, self.double)
        if not self._jit_places(mesh):
            loaded = placing.place_instances(loaded, mesh)
        settings = (self.function, mesh, self.batch.entries, shared.tol is not None)
        arguments, loads = (shared, loaded), compiling.loads_programs()

        def build() -> compiling.Program:
            if not loads:
                return compiling.Jitted(_jitted(*settings))
            split_loops = mesh.size == 1 and self.batch.entries > _UNSPLIT_UP_TO
            return compiling.load(_jitted(*settings), self.label, arguments, mesh, split_loops)

        # The shapes of shipped parameters follow from the plan.
        varying = shared._replace(params=None) if models.is_shipped(self.shared.params) else shared
        return programs.get((*settings, loads), (varying, loaded), build), loaded
