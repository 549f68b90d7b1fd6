"""Joins a kernel and its fallback, the same function in JAX, in one JAX primitive.

The kernel runs in programs for this machine's CPU. The fallback serves everything else: other
platforms, exported programs, installs without kernels, and the derivatives of a kernel that gives
none of its own. It is traced only when needed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from deepfp_jax.linalg.native import library
from deepfp_jax.linalg.settings import full_precision

_TYPES = (np.float32, np.float64, np.complex64, np.complex128, np.int32)
Results = Sequence[tuple[tuple[int, ...], Any]]  # the shape and the type of each


class Derivatives(NamedTuple):
    """A kernel's rules for JAX, which both take its static keywords last."""

    jvp: Callable[..., Sequence[Array]]  # of (primals, tangents), where None is a zero tangent
    transpose: Callable[..., Array]  # of (cotangents, arrays, the number of the linear array)


def kernel(
    name: str,
    fallback: Callable[..., Sequence[Array]],
    results: Callable[..., Results],
    attributes: Callable[..., dict[str, Any]] = lambda *_, **__: {},
    broadcasts: bool = False,
    derivatives: Derivatives | None = None,
    shared: int = 0,
    is_current: Callable[[], bool] = lambda: True,
) -> Callable[..., Sequence[Array]]:
    """A function of arrays with equally many leading axes, and of static keywords.

    Args:
      name: of the handler in `handlers.cc`.
      fallback: the same function in JAX.
      results: what it returns, for arrays of given shapes and types.
      attributes: what the handler needs beside the arrays.
      broadcasts: whether a leading axis of length 1 may stand for any length.
      derivatives: used in place of the fallback's.
      shared: the last so many arrays have no leading axes.
      is_current: whether the fallback is still the code that the kernel was written for.
    """
    primitive = Primitive(f"deepfp_{name}")
    primitive.multiple_results = True

    @full_precision
    def precise_fallback(*arrays: Any, **static: Any) -> list[Array]:
        return list(fallback(*map(jnp.asarray, arrays), **static))  # Constants come from NumPy.

    def abstract(*arrays: Any, **static: Any) -> list[Any]:
        if _are_spread(arrays):
            return jax.make_jaxpr(functools.partial(precise_fallback, **static))(*arrays).out_avals
        like = next((array for array in arrays if not array.sharding.mesh.empty), arrays[0])
        return [_typed(like, *result) for result in results(*arrays, **static)]

    @functools.cache
    def compiled(static: tuple) -> Callable[..., Sequence[Array]]:
        return jax.jit(functools.partial(primitive.bind, **dict(static)))

    def eagerly(*arrays: Any, **static: Any) -> Sequence[Array]:
        if not is_current():
            return precise_fallback(*arrays, **static)
        with jax.disable_jit(False):
            return compiled(tuple(static.items()))(*arrays)

    lower_fallback = mlir.lower_fun(precise_fallback, multiple_results=True)

    def lower_for_cpu(context: Any, *operands: Any, **static: Any) -> Any:
        arrays, devices = context.avals_in, _devices(context)
        served = all(array.dtype in _TYPES and array.size for array in arrays)
        served &= arrays[0].dtype != np.int32  # Only an index may be an integer.
        if (
            devices is None
            or not (served and is_current())
            or not (build := library.trusted().build)
        ):
            return lower_fallback(context, *operands, **static)
        call = jax.ffi.ffi_lowering(library.target(build, name))
        # With a device on each core, no thread is free to help.
        return call(context, *operands, may_share=devices == 1, **attributes(*arrays, **static))

    def fallback_of(chosen: list[int], arrays: tuple, static: dict[str, Any]) -> Callable:
        """With all but the chosen arrays held fixed, so that they cost no derivative."""

        def partly(*values: Any) -> list[Array]:
            given = dict(zip(chosen, values, strict=True))
            return precise_fallback(*(given.get(n, x) for n, x in enumerate(arrays)), **static)

        return partly

    def differentiate(primals: tuple, tangents: tuple, **static: Any) -> tuple:
        moving = [n for n, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
        if derivatives and not _are_spread([jax.typeof(x) for x in primals]):
            nonzero = [x if n in moving else None for n, x in enumerate(tangents)]
            return primitive.bind(*primals, **static), derivatives.jvp(primals, nonzero, **static)
        at, along = ([each[n] for n in moving] for each in (primals, tangents))
        return jax.jvp(fallback_of(moving, primals, static), at, along)

    def transpose(cotangents: list, *arrays: Any, **static: Any) -> list:
        (linear,) = (n for n, x in enumerate(arrays) if ad.is_undefined_primal(x))
        cotangents = [ad.instantiate_zeros(x) for x in cotangents]
        types = [x.aval if n == linear else jax.typeof(x) for n, x in enumerate(arrays)]
        if derivatives and not _are_spread(types):
            known = [types[n] if n == linear else x for n, x in enumerate(arrays)]
            found = derivatives.transpose(cotangents, known, linear, **static)
        else:
            back = jax.linear_transpose(fallback_of([linear], arrays, static), types[linear])
            (found,) = back(cotangents)
        return [found if n == linear else None for n in range(len(arrays))]

    def batch(arrays: tuple, axes: tuple, /, **static: Any) -> tuple:
        own = len(arrays) - shared
        if any(axis is not None for axis in axes[own:]):
            out = jax.vmap(functools.partial(precise_fallback, **static), axes)(*arrays)
            return out, [0] * len(out)
        pairs = list(zip(arrays[:own], axes, strict=False))
        mapped = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        if not broadcasts:
            size = next(x.shape[axis] for x, axis in pairs if axis is not None)
            mapped = [jnp.broadcast_to(x, (size, *x.shape[1:])) for x in mapped]
        out = primitive.bind(*mapped, *arrays[own:], **static)
        return out, [0] * len(out)

    primitive.def_abstract_eval(abstract)
    primitive.def_impl(eagerly)
    mlir.register_lowering(primitive, lower_fallback)
    mlir.register_lowering(primitive, lower_for_cpu, platform="cpu")
    ad.primitive_jvps[primitive] = differentiate
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive.bind


def _are_spread(arrays: Sequence[Any]) -> bool:
    """Whether they lie on the devices in different ways. JAX's own rules then place the results."""
    kinds = {_typed(array, (), np.float32) for array in arrays if not array.sharding.mesh.empty}
    return len(kinds) > 1 or any(any(array.sharding.spec) for array in arrays)


def _typed(like: Any, shape: tuple[int, ...], kind: Any) -> Any:
    """On the mesh of `like`, and not split."""
    whole = jax.sharding.NamedSharding(like.sharding.mesh, jax.sharding.PartitionSpec())
    return like.update(shape=shape, dtype=np.dtype(kind), weak_type=False, sharding=whole)


def _devices(context: Any) -> int | None:
    """How many devices run this program. None if it is exported, or if XLA must split it."""
    module = context.module_context
    if module.lowering_parameters.for_export:
        return None
    if (mesh := getattr(module.axis_context, "mesh", None)) is not None:
        return mesh.size if module.axis_context.manual_axes >= set(mesh.axis_names) else None
    return 1 if getattr(module.axis_context, "num_devices", None) == 1 else None
