"""Moves arrays from the host to a mesh of devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.base import Params
from deepfp_jax.iteration.instance import Shared

Tree = TypeVar("Tree")
AXIS = "problems"
_shipped: dict[tuple[int, Mesh], Params | None] = {}


def mesh_of(devices: int) -> Mesh:
    """A mesh of the first devices of all hosts, or of this host's first alone."""
    return mesh_over(*(jax.local_devices()[:1] if devices == 1 else jax.devices()[:devices]))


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
    return jax.tree.map(_putter(mesh, sharded=True), instances)


def place_shared(shared: Shared, mesh: Mesh) -> Shared:
    """Moving a model's weights takes longer than a small solve, so shipped ones stay."""
    params, *rest = shared
    if models.is_shipped(shared.params):
        if (id(params), mesh) not in _shipped:
            _shipped[id(params), mesh] = place(shared.params, mesh, sharded=False)
        params = _shipped[id(params), mesh]
    elif params is not None:
        params = place(params, mesh, sharded=False)
    small = (None if x is None else np.asarray(x) for x in rest)
    placed = (x if x is None else _constant(x.tobytes(), x.dtype, x.shape, mesh) for x in small)
    return Shared._make([params, *placed])


@functools.lru_cache(maxsize=16)
def _constant(content: bytes, kind: np.dtype, shape: tuple[int, ...], mesh: Mesh) -> Array:
    """A key or a tolerance, which seldom changes from call to call."""
    return _putter(mesh, sharded=False)(np.frombuffer(content, kind).reshape(shape))


@functools.lru_cache(maxsize=16)
def sharding_on(mesh: Mesh, sharded: bool) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(AXIS) if sharded else PartitionSpec())


@functools.lru_cache(maxsize=16)
def _putter(mesh: Mesh, sharded: bool) -> Callable[[Any], Array]:
    """`place` for an array whose type JAX keeps. jaxlib's own call has a tenth of the overhead."""
    sharding, devices = sharding_on(mesh, sharded), list(mesh.devices.flat)
    abstract = functools.lru_cache(maxsize=64)(jax.core.ShapedArray)

    def put(array: np.ndarray) -> Array:
        size = len(array) // len(devices) if sharded else 0
        parts = [
            array[n * size : (n + 1) * size] if sharded else array for n in range(len(devices))
        ]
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
