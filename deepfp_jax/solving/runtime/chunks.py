"""Runs a function of one problem over many, from the host: in chunks, sharded over all devices."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Wrapped

from deepfp_jax.algorithms import models
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.solving.runtime import compiling, layout, memory, placing, programs
from deepfp_jax.solving.runtime.layout import Layout

Result = TypeVar("Result")
OfOne = Callable[[Shared, Any], Result]  # of one problem, which is usually an `Instance`
Load = Callable[[np.ndarray], Instance]  # the problems with these indices
Collect = Callable[[np.ndarray, Iterator[np.ndarray]], None]  # indices, and the leaves of results


def gather(targets: list[np.ndarray], count: int, chunk: np.ndarray, results: Iterable) -> None:
    """Writes a chunk's results to `targets`. An empty list is first filled with arrays."""
    if not targets:
        results = list(results)
        targets += [np.empty((count, *x.shape[1:]), x.dtype) for x in results]
    rows = as_rows(chunk)
    for target, values in zip(targets, results, strict=False):
        target[rows] = values


def as_rows(indices: np.ndarray) -> slice | np.ndarray:
    """A slice if they follow each other, since that makes no copy."""
    first, count = indices.item(0), len(indices)
    is_run = count == 1 or (indices[1:] - indices[:-1] == 1).all()
    return slice(first, first + count) if is_run else indices


@dataclasses.dataclass
class Work:
    """`function(shared, problem)` over a batch. A batch of one has a program of its own."""

    function: OfOne[object]
    shared: Shared
    load: Load
    count: int  # of problems
    entries: int  # of one problem's channels
    least_bytes: int  # that one problem needs
    what: str  # describes one problem
    local: bool = False  # Other hosts have other work.
    is_long: bool = False  # Many problems may go side by side.
    is_unpatched: bool = False  # See `programs.call`.
    loads: bool = dataclasses.field(default_factory=compiling.loads_programs)

    def run(self, blocks: Iterable[np.ndarray], collect: Collect) -> None:
        """Runs the problems in these blocks of indices, and hands on each chunk's results."""
        blocks = filter(len, blocks)
        if (waiting := next(blocks, None)) is None:
            return
        shape = self._layout(waiting[:1])
        shared, program, size = self._shared_on(shape), None, shape.chunk
        pending: collections.deque[tuple[np.ndarray, Iterator]] = collections.deque()
        for chunk in _cut(waiting, blocks, size):
            arguments = (shared, *self._loaded(shape, chunk))
            if program is None:
                program, results = self._program(shape, arguments, start=True)
            else:
                results = program.start(*arguments)
            if len(chunk) < size:
                results = map(functools.partial(shape.gathered, len(chunk)), results)
            pending.append((chunk, results))
            if len(pending) >= shape.in_flight:
                collect(*pending.popleft())
        while pending:
            collect(*pending.popleft())

    def _loaded(self, shape: Layout, chunk: np.ndarray) -> tuple[Any, Any]:
        """How many groups each device runs, and their problems. The last is filled with repeats."""
        groups = shape.groups_for(len(chunk))
        size = shape.mesh.size * shape.group * groups
        loaded = self.load(chunk if len(chunk) == size else np.resize(chunk, size))
        if groups < shape.groups:
            loaded = jax.tree.map(shape.spread, loaded)
        if self._jit_places():
            return None, loaded
        used = placing.constant(np.int32(groups), shape.mesh) if shape.groups > 1 else None
        return used, placing.place_instances(loaded, shape.mesh)

    def _layout(self, first: np.ndarray) -> Layout:
        """Short of memory, one problem runs at a time."""
        usual = alone = Layout(placing.mesh_in_this_thread() if self.loads else placing.mesh_of(1))
        if self.count > 1:
            mesh = placing.mesh_over(*(jax.local_devices() if self.local else jax.devices()))
            if jax.default_backend() == "cpu":
                usual = layout.on_cpus(
                    mesh, self.entries, self.shared.tol is not None, self.is_long
                )
            else:
                usual = layout.on_gpus(mesh, self.count, self.least_bytes)
        if memory.surely_fits(self.least_bytes * usual.chunk // usual.groups):
            return usual
        memory.require(self.least_bytes, self.what)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.load(first))
        if usual is not alone:
            needed = self._bytes(usual, shapes)
            if usual.mesh.is_multi_process:  # All hosts must choose alike.
                memory.require(needed, self.what)
                return usual
            if needed <= memory.free_bytes():
                return usual._replace(in_flight=1)
        memory.require(self._bytes(alone, shapes), self.what)
        return alone

    def _bytes(self, shape: Layout, shapes: Instance) -> int:
        """It compiles for shapes alone, so that no array outlives a refusal."""
        where = None if self._jit_places() else placing.sharding_on(shape.mesh, sharded=True)
        chunk = jax.tree.map(
            lambda x: x.update(shape=(shape.chunk, *x.shape[1:]), sharding=where), shapes
        )
        used = placing.constant(np.int32(0), shape.mesh) if shape.groups > 1 else None
        arguments = (self._shared_on(shape), used, chunk)
        _, needed = self._program(shape, arguments, start=False)
        return memory.on_all_devices(shape.mesh, needed)

    def _jit_places(self) -> bool:
        """One problem then goes to the user's default device."""
        return not self.loads and self.count == 1

    def _shared_on(self, shape: Layout) -> Shared:
        is_placed = not self._jit_places()
        return placing.place_shared(self.shared, shape.mesh) if is_placed else self.shared

    def _program(self, shape: Layout, arguments: tuple, start: bool) -> tuple[Any, Any]:
        """The program, and its first results or else the bytes that it needs."""

        def build(outdated: compiling.Program | None) -> compiling.Program:
            jitted = _jitted(self.function, shape)
            if not self.loads:
                return compiling.Jitted(jitted)
            tuning = compiling.tuning_for(self.function, self.entries, shape.mesh.size)
            form = (shape.group, shape.groups)
            return compiling.load(
                jitted, self.function, arguments, shape.mesh, tuning, outdated, form
            )

        def use(program: compiling.Program) -> Any:
            return program.start(*arguments) if start else program.bytes_needed(*arguments)

        # The shapes of shipped parameters follow from the plan.
        is_shipped = models.is_shipped(self.shared.params)
        varying = (arguments[0][1:], *arguments[1:]) if is_shipped else arguments
        return programs.call(
            self.function, (shape[:3], self.loads), varying, build, use, self.is_unpatched
        )


def _cut(first: np.ndarray, blocks: Iterator[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The indices of all blocks, in chunks of this size."""
    waiting: np.ndarray | None = first
    while waiting is not None:
        while len(waiting) < size and (more := next(blocks, None)) is not None:
            waiting = np.concatenate([waiting, more])
        yield waiting[:size]
        waiting = waiting[size:] if len(waiting) > size else next(blocks, None)


def _jitted(function: OfOne[Result], shape: Layout) -> Wrapped:
    def block(shared: Shared, used: Array, batch: Instance) -> list[Array]:
        one = functools.partial(function, shared)
        return jax.tree.leaves(layout.map_groups(one, shape, used, batch))

    if (mesh := shape.mesh).size == 1:
        return jax.jit(block, keep_unused=True)
    whole, split = PartitionSpec(), PartitionSpec(placing.AXIS)
    sharded = jax.shard_map(
        block, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    # With several hosts, each needs all the results.
    gathered = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=gathered, keep_unused=True)
