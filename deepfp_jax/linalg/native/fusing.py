"""Lets one kernel stand in for a stretch of JAX code. `stretch.h` is the other half.

The JAX function stays the definition. It runs wherever a kernel cannot, it gives the derivatives,
and it takes over as soon as any of the package's code is patched.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax.linalg.native import binding
from deepfp_jax.system import watching

Result = TypeVar("Result")


class _Form(NamedTuple):
    """All that is static in one call."""

    function: Callable
    static: tuple[tuple[str, Any], ...]
    structure: Any  # of the arguments
    is_given: tuple[bool, ...]  # by argument, since some are None
    shared: int
    axes: int  # of the first argument, in one problem
    sizes: tuple[int, ...]
    results: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def leading(self, arrays: Sequence[Any]) -> tuple[int, ...]:
        return arrays[0].shape[: arrays[0].ndim - self.axes]


def run(
    kernel: str,
    function: Callable[..., Result],
    arguments: tuple,
    like: Result,
    sizes: tuple[int, ...],
    shared: int = 0,
    **static: Any,
) -> Result:
    """`function(*arguments)` for one problem, in the precision of its first array.

    Args:
      kernel: the name of the handler in `handlers.cc`.
      function: the same in JAX.
      arguments: pytrees of arrays and None, in the order in which the kernel takes them.
      like: the result, with anything that has a shape and a type in place of each array.
      sizes: what the kernel reads with `Call::Size`.
      shared: the last so many arrays are the same for all problems, as weights are.
      **static: further arguments of `function`.
    """
    leaves, structure = jax.tree.flatten(arguments, lambda x: x is None)
    given = [jnp.asarray(x) for x in leaves if x is not None]
    real = jnp.finfo(given[0].dtype).dtype
    kinds = {"f": real, "c": np.result_type(real, np.complex64), "i": np.dtype(np.int32)}
    wanted, result = jax.tree.flatten(like)
    results = tuple((x.shape, kinds[x.dtype.kind]) for x in wanted)
    is_given = tuple(x is not None for x in leaves)
    form = _Form(
        function, tuple(static.items()), structure, is_given, shared, given[0].ndim, sizes, results
    )
    arrays = (x.astype(kinds[x.dtype.kind]) for x in given)
    return jax.tree.unflatten(result, _bound(kernel, shared)(*arrays, form=form))


def shaped(*shape: int, kind: type = float) -> Any:
    """Stands for an array in `like`."""
    return jax.ShapeDtypeStruct(shape, np.complex64 if kind is complex else np.float32)


@functools.cache
def _bound(name: str, shared: int) -> Callable[..., Sequence[Array]]:
    return binding.kernel(
        name, _fallback, _results, _attributes, shared=shared, is_current=watching.is_unpatched
    )


def _fallback(*arrays: Array, form: _Form) -> list[Array]:
    def of_one(*arrays: Array) -> list[Array]:
        each = iter(arrays)
        leaves = [next(each) if is_given else None for is_given in form.is_given]
        found = jax.tree.leaves(
            form.function(*jax.tree.unflatten(form.structure, leaves), **dict(form.static))
        )
        return [x.astype(kind) for x, (_, kind) in zip(found, form.results, strict=True)]

    mapped = of_one
    for _ in form.leading(arrays):
        mapped = jax.vmap(mapped, (0,) * (len(arrays) - form.shared) + (None,) * form.shared)
    return mapped(*arrays)


def _results(*arrays: Any, form: _Form) -> binding.Results:
    return [((*form.leading(arrays), *shape), kind) for shape, kind in form.results]


def _attributes(*arrays: Any, form: _Form) -> dict[str, Any]:
    return {
        "sizes": np.array(form.sizes, np.int64),
        "problems": np.int64(math.prod(form.leading(arrays))),
        "given": np.int64(sum(is_given << n for n, is_given in enumerate(form.is_given))),
        "places": np.int64(len(form.is_given)),
    }
