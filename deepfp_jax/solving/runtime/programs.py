"""The compiled programs that were used last. Older ones are freed, and so are outdated ones.

Each holds megabytes and hundreds of memory mappings, of which Linux allows a process 65,530.
"""

import collections
import importlib
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from deepfp_jax.system import watching
from deepfp_jax.system.snapshots import Snapshot

Result = TypeVar("Result")
KEPT = 32
# From JAX 0.11 on, an entry of the second holds its own key, and with it the compiled program.
_JAX_CACHES = {"partial_eval": "trace_to_jaxpr", "pxla": "_dce_jaxpr"}
_ABSENT: Any = (None, None)
_programs: collections.OrderedDict[Hashable, tuple[Any, Snapshot]] = collections.OrderedDict()
_freed = itertools.count(1)
_lock = threading.Lock()


def call(
    function: Hashable,
    settings: Hashable,
    arguments: object,
    build: Callable[[Any], Any],
    use: Callable[[Any], Result],
    is_unpatched: bool = False,
) -> tuple[Any, Result]:
    """The program of `function` as its code is now, for these settings and shapes, and its `use`.

    `build` gets the program that was made of earlier code, or None. `is_unpatched` says that the
    package's own code has just been checked.
    """
    leaves, structure = jax.tree_util.tree_flatten(arguments)
    key = (function, settings, structure, *[(leaf.shape, leaf.dtype) for leaf in leaves])
    with _lock:
        if (entry := _programs.pop(key, _ABSENT)) is not _ABSENT:
            _programs[key] = entry  # It is now the newest.
    program, code = entry
    if code is not None and ((is_unpatched and watching.is_of_package(code)) or code.holds()):
        return program, use(program)
    _drop_outdated()
    result = use(program := build(program))  # Outside the lock, so that other threads go on.
    # A jitted program is traced, and its modules are imported, only when it is first called.
    code = watching.snapshot(function, getattr(function, "modules", ()))
    with _lock:
        _programs[key] = program, code
        while len(_programs) > KEPT:
            _programs.popitem(last=False)[1][0].clear_cache()
            if next(_freed) % KEPT == 0:
                _forget_traces()
    return program, result


def _drop_outdated() -> None:
    """A jitted helper inside a method would also keep the trace of its earlier code."""
    with _lock:
        for key in (outdated := [key for key, (_, code) in _programs.items() if not code.holds()]):
            _programs.pop(key)[0].clear_cache()
    if outdated:
        _forget_traces()


def _forget_traces() -> None:
    """JAX keeps the trace of every jitted function at every shape, with no bound.

    Its public `clear_caches` would also make the user's own programs compile again, so that is
    only the fallback.
    """
    try:
        for module, cache in _JAX_CACHES.items():
            getattr(importlib.import_module(f"jax._src.interpreters.{module}"), cache).cache_clear()
    except (ImportError, AttributeError):
        jax.clear_caches()
