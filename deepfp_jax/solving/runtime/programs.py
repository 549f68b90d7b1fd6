"""The compiled programs that were used last. Older ones are freed, and so are outdated ones.

Each holds megabytes and hundreds of memory mappings, of which Linux allows a process 65,530.
"""

import collections
import contextlib
import importlib
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from deepfp_jax.system import watching
from deepfp_jax.system.snapshots import Snapshot

KEPT = 32
_programs: collections.OrderedDict[Hashable, tuple[Any, Snapshot]] = collections.OrderedDict()
_freed = itertools.count(1)
_lock = threading.Lock()


@contextlib.contextmanager
def using(
    function: Hashable,
    settings: Hashable,
    arguments: object,
    build: Callable[[Any], Any],
    start: Callable[[Any], Any] = lambda program: None,
) -> Iterator[tuple[Any, Any]]:
    """The program of `function` as its code is now, for these settings and shapes of arguments.

    `build` gets the program that was made of earlier code, or None. The program is yielded with
    the result of `start`, which may set it to work: the devices then run while the code is checked.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = (function, settings, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
    program, code = _programs.get(key, (None, None))
    started = code and start(program)
    if code is None or not code.holds():
        _drop_outdated()
        program, code = build(program), None  # Outside the lock, so that other threads go on.
        started = start(program)
    yield program, started
    # A jitted program is traced, and its modules are imported, only when it is first called.
    code = code or watching.snapshot(function, getattr(function, "modules", ()))
    with _lock:
        _programs[key] = program, code
        _programs.move_to_end(key)
        while len(_programs) > KEPT:
            _programs.popitem(last=False)[1][0].clear_cache()
            if next(_freed) % KEPT == 0:
                _forget_traces()


def _drop_outdated() -> None:
    """A jitted helper inside a method would also keep the trace of its earlier code."""
    with _lock:
        for key in (outdated := [key for key, (_, code) in _programs.items() if not code.holds()]):
            del _programs[key]
    if outdated:
        _forget_traces()


def _forget_traces() -> None:
    """JAX keeps the trace of every jitted function at every shape, with no bound.

    Its public `clear_caches` would also make the user's own programs compile again, so that is
    only the fallback.
    """
    try:
        module = importlib.import_module("jax._src.interpreters.partial_eval")
        module.trace_to_jaxpr.cache_clear()
    except (ImportError, AttributeError):
        jax.clear_caches()
