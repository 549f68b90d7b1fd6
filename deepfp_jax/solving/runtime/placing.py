"""Moves arrays from the host to a mesh of devices."""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from deepfp_jax.algorithms import models
from deepfp_jax.iteration import packing
from deepfp_jax.iteration.instance import Shared

Tree = TypeVar("Tree")
AXIS = "problems"
_ALIGNMENT = 64
_SMALL = 2**12  # bytes, which take no time to copy or to compare
_shipped: dict[tuple[int, Mesh], Any] = {}


@functools.lru_cache(maxsize=8)
def mesh_of(devices: int) -> Mesh:
    """A mesh of the first devices of all hosts, or of this host's first alone."""
    return mesh_over(*(jax.local_devices()[:1] if devices == 1 else jax.devices()[:devices]))


@functools.cache
def mesh_in_this_thread() -> Mesh:
    """A CPU on which the caller runs the program itself.

    JAX's own hands it to another thread, and waking that takes longer than a small solve.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return mesh_over(*client.devices())
    except (ImportError, TypeError):  # It is not public, and may change.
        return mesh_of(1)


@functools.lru_cache(maxsize=8)
def mesh_over(*devices: Any) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def place(tree: Tree, mesh: Mesh, sharded: bool) -> Tree:
    """Puts arrays that every host holds on the mesh, split along their first axis or repeated."""
    sharding = sharding_on(mesh, sharded)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__),
        jax.tree.map(np.asarray, tree),
    )


def place_instances(instances: Tree, mesh: Mesh) -> Tree:
    """Small real arrays, such as the weights, seldom change from call to call."""
    leaves, structure = jax.tree_util.tree_flatten(instances)
    put = _putter(mesh, True)
    is_kept = [x.nbytes <= _SMALL and x.dtype.kind != "c" for x in leaves]
    placed = [
        constant(x, mesh, True) if k else put(x) for x, k in zip(leaves, is_kept, strict=True)
    ]
    return jax.tree_util.tree_unflatten(structure, placed)


def place_shared(shared: Shared, mesh: Mesh) -> Shared:
    """Moving a model's weights takes longer than a small solve, so shipped ones stay."""
    params, *rest = shared
    placed = _shipped.get((id(params), mesh))
    if placed is None and shared.params is not None:
        placed = place(packing.packed(shared.params), mesh, sharded=False)
        if models.is_shipped(shared.params):
            _shipped[id(params), mesh] = placed
    return Shared._make([placed, *[x if x is None else constant(x, mesh) for x in rest]])


def constant(values: Any, mesh: Mesh, sharded: bool = False) -> Array:
    """A small array, which is placed only once."""
    array = np.asarray(values)
    return _constant(array.tobytes(), array.dtype, array.shape, mesh, sharded)


def aligned_empty(shape: tuple[int, ...], kind: np.dtype) -> np.ndarray:
    """An empty array that JAX takes without a copy, unless it is small."""
    if (size := math.prod(shape) * kind.itemsize) <= _SMALL:
        return np.empty(shape, kind)
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _ALIGNMENT
    return np.ndarray(shape, kind, room, first)


@functools.lru_cache(maxsize=64)
def _constant(
    content: bytes, kind: np.dtype, shape: tuple[int, ...], mesh: Mesh, sharded: bool
) -> Array:
    return _putter(mesh, sharded)(np.frombuffer(content, kind).reshape(shape))


@functools.lru_cache(maxsize=16)
def sharding_on(mesh: Mesh, sharded: bool) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(AXIS) if sharded else PartitionSpec())


@functools.lru_cache(maxsize=16)
def _putter(mesh: Mesh, sharded: bool) -> Callable[[Any], Array]:
    """`place` for an array whose type JAX keeps. jaxlib's own call has a tenth of the overhead."""
    sharding, devices = sharding_on(mesh, sharded), list(mesh.devices.flat)
    abstract = functools.lru_cache(maxsize=64)(jax.core.ShapedArray)

    def put(array: np.ndarray) -> Array:
        parts = [array] * len(devices)
        if sharded and len(devices) > 1:
            parts = list(array.reshape(len(devices), len(array) // len(devices), *array.shape[1:]))
        return batched_device_put(
            abstract(array.shape, array.dtype), sharding, parts, devices, True
        )

    try:
        from jaxlib.xla_client import batched_device_put

        if sharding.is_fully_addressable:
            put(np.zeros(len(devices), np.float32))
            return put
    except (ImportError, TypeError):  # It is not public, and may change.
        pass
    return functools.partial(place, mesh=mesh, sharded=sharded)
