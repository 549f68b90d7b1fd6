"""The compiled programs that were used last. Older ones are freed.

Each holds megabytes and hundreds of memory mappings, of which Linux allows a process 65,530.
"""

import collections
import importlib
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

Program = TypeVar("Program")
KEPT = 32
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_freed = itertools.count(1)
_lock = threading.Lock()


def get(name: Hashable, arguments: object, build: Callable[[], Program]) -> Program:
    """The program of this name for arguments of these shapes, and for no others."""
    leaves, structure = jax.tree.flatten(arguments)
    key = (name, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    program = _programs.get(key) or build()  # Outside the lock, so that other threads go on.
    with _lock:
        _programs[key] = program
        _programs.move_to_end(key)
        while len(_programs) > KEPT:
            _programs.popitem(last=False)[1].clear_cache()
            if next(_freed) % KEPT == 0:
                _forget_traces()
    return program


def _forget_traces() -> None:
    """JAX keeps the trace of every `jax.numpy` function at every shape, with no bound.

    Its public `clear_caches` would also make the user's own programs compile again, so that is
    only the fallback.
    """
    try:
        module = importlib.import_module("jax._src.interpreters.partial_eval")
        module.trace_to_jaxpr.cache_clear()
    except (ImportError, AttributeError):
        jax.clear_caches()
