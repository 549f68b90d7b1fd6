"""Runs a function of one problem over many: in small chunks, sharded over all devices."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped

from deepfp_jax.algorithms import models
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.solving.runtime import compiling, memory, placing, programs

One = TypeVar("One")
Result = TypeVar("Result")
OfOne = Callable[[Shared, Any], Result]  # of one problem, which is usually an `Instance`

# Channel entries that one device takes per call: enough to hide the cost of the call.
_ENTRIES_PER_CALL = 5 * 2**16
_MAX_PER_DEVICE = 8
_CALLS_IN_FLIGHT = 3
# Past this many channel entries, a CPU is faster on one problem at a time, which stays in cache.
_VECTORISE_UP_TO = 2**12


def map_on_device(
    function: Callable[[One], Result], batch: One, entries: int, may_stop: bool
) -> Result:
    """`function` over the first axis. Under `vmap`, problems that stop early would run on."""
    if jax.default_backend() != "cpu" or (entries <= _VECTORISE_UP_TO and not may_stop):
        return jax.vmap(function)(batch)
    if len(jax.tree.leaves(batch)[0]) == 1:  # A loop would copy its arguments.
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))
    return lax.map(function, batch)


def gather(targets: list[np.ndarray], count: int, chunk: np.ndarray, results: Iterable) -> None:
    """Writes a chunk's results to `targets`. An empty list is first filled with arrays."""
    if not targets:
        results = list(results)
        targets += [np.empty((count, *x.shape[1:]), x.dtype) for x in results]
    for target, values in zip(targets, results, strict=False):
        target[chunk] = values[: len(chunk)]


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
class Work:
    """`function(shared, problem)` over a batch, in chunks of one size, on the host.

    The size follows from that of one problem, and the last chunk is padded, so one compiled program
    serves batches of any length. A batch of one is not padded.
    """

    function: OfOne[object]
    shared: Shared
    load: Callable[[np.ndarray], Instance]  # the problems with these indices
    count: int  # of problems
    entries: int  # of one problem's channels
    least_bytes: int  # that one problem needs
    what: str  # describes one problem
    local: bool  # Other hosts have other work.
    loads: bool = dataclasses.field(default_factory=compiling.loads_programs)

    def run(self, indices: Iterator[int], collect: Callable[[np.ndarray, Any], None]) -> None:
        """Hands `collect` the indices of each chunk, and the leaves of its padded results."""
        if (first := next(indices, None)) is None:
            return
        indices = itertools.chain([first], indices)
        mesh, size, in_flight = self._layout(first)
        pending: collections.deque[tuple[np.ndarray, Iterator]] = collections.deque()
        shared, program, jit_places = self._shared_on(mesh), None, self._jit_places(mesh)
        with contextlib.ExitStack() as stack:
            while len(chunk := np.array(list(itertools.islice(indices, size)))) or pending:
                if len(chunk):
                    loaded = self.load(chunk if len(chunk) == size else np.resize(chunk, size))
                    if not jit_places:
                        loaded = placing.place_instances(loaded, mesh)
                    start = operator.methodcaller("start", shared, loaded)
                    if program is None:
                        using = self._program(mesh, shared, loaded, start)
                        program, results = stack.enter_context(using)
                    else:
                        results = start(program)
                    pending.append((chunk, results))
                if len(pending) >= in_flight or not len(chunk):
                    collect(*pending.popleft())

    def _layout(self, first: int) -> tuple[Mesh, int, int]:
        """The devices, the chunk size and the calls in flight. Short of memory, all are one."""
        usual = alone = (placing.mesh_of(1), 1, 1)
        if self.count > 1:
            roominess = 1 if jax.default_backend() == "cpu" else 64
            per_device = min(
                _ENTRIES_PER_CALL * roominess // self.entries, _MAX_PER_DEVICE * roominess
            )
            mesh = placing.mesh_over(*(jax.local_devices() if self.local else jax.devices()))
            usual = (mesh, mesh.size * max(per_device, 1), _CALLS_IN_FLIGHT)
        if memory.surely_fits(self.least_bytes * usual[1]):
            return usual
        memory.require(self.least_bytes, self.what)
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.load(np.array([first]))
        )
        if usual is not alone:
            needed = self._bytes(*usual[:2], shapes)
            if usual[0].is_multi_process:  # All hosts must choose alike.
                memory.require(needed, self.what)
                return usual
            if needed <= memory.free_bytes():
                return usual[0], usual[1], 1
        memory.require(self._bytes(*alone[:2], shapes), self.what)
        return alone

    def _bytes(self, mesh: Mesh, size: int, shapes: Instance) -> int:
        """It compiles for shapes alone, so that no array outlives a refusal."""
        where = None if self._jit_places(mesh) else placing.sharding_on(mesh, sharded=True)
        chunk = jax.tree.map(lambda x: x.update(shape=(size, *x.shape[1:]), sharding=where), shapes)
        with self._program(mesh, shared := self._shared_on(mesh), chunk) as (program, _):
            return memory.on_all_devices(mesh, program.bytes_needed(shared, chunk))

    def _jit_places(self, mesh: Mesh) -> bool:
        """One problem then goes to the user's default device."""
        return mesh.size == 1 and self.count == 1 and not self.loads

    def _shared_on(self, mesh: Mesh) -> Shared:
        return self.shared if self._jit_places(mesh) else placing.place_shared(self.shared, mesh)

    def _program(
        self, mesh: Mesh, shared: Shared, chunk: Instance, *start: Callable
    ) -> contextlib.AbstractContextManager[tuple[compiling.Program, Iterator]]:
        settings, loads = (mesh, self.entries, shared.tol is not None), self.loads

        def build(outdated: compiling.Program | None) -> compiling.Program:
            jitted = _jitted(self.function, *settings)
            if not loads:
                return compiling.Jitted(jitted)
            tuning = compiling.tuning_for(self.function, self.entries, mesh.size)
            return compiling.load(jitted, self.function, (shared, chunk), mesh, tuning, outdated)

        # The shapes of shipped parameters follow from the plan.
        varying = shared._replace(params=None) if models.is_shipped(self.shared.params) else shared
        return programs.using(self.function, (settings, loads), (varying, chunk), build, *start)
