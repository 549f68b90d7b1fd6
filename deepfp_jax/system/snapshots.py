"""Tells whether any code or data that some objects can reach has changed since an earlier moment.

A snapshot follows modules, classes, functions, instances and containers. For each it keeps a cheap
way to read its state, and the state that it read. Of a library such as JAX, it watches only the
attributes that the followed code names. Most states need no reading while `words.py` sees no
assignment.
"""

import collections
import contextlib
import inspect
import opcode
import operator
import sys
import threading
from collections.abc import Callable, Iterator
from types import ClassMethodDescriptorType, CodeType, FunctionType, ModuleType
from typing import Any

from deepfp_jax.system.words import Words

_LIBRARIES = {"jax", "jaxlib", "flax", "numpy", "ml_dtypes", "jaxtyping", "beartype"}
_GENERATED = ("namedtuple_", "_cython_")
_IMPORT = opcode.opmap["IMPORT_NAME"]
# The standard modules whose objects hold a user's data.
_HOLDERS = ("argparse", "collections", "os", "types", "unittest.mock")
_IMMUTABLE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE
_WRAPPERS = (classmethod, staticmethod, ClassMethodDescriptorType)
_MOST_OBJECTS = 50_000
# Attributes that lead from a wrapper to code, and are not in its `__dict__`.
_WRAPPED = ("func", "args", "keywords", "__func__", "__self__", "__wrapped__", "fget")
# By reading function: the states that it read, and a list for each of its arguments.
_Reads = dict[Callable, list[list]]


class Snapshot:
    """`ignores` takes the name of a module, and says that nothing of it is to be followed.

    Attributes:
      homes: the modules whose functions and classes were followed.
      is_complete: False if something could not be followed. Then the snapshot never holds.
    """

    def __init__(self, ignores: Callable[[str], object]) -> None:
        self.homes: set[str] = set()
        self.is_complete, self._ignores, self._lock = True, ignores, threading.RLock()
        self._seen: dict[object, object] = {}  # The values keep each id from being used again.
        self._words, self._last_words = Words(), b""
        self._behind_words: _Reads = {}
        self._always: _Reads = {}

    def holds(self) -> bool:
        """Whether everything is as it was when it was added."""
        with self._lock:
            try:
                if not (self.is_complete and _are_unchanged(self._always)):
                    return False
                words = self._words.state()
                if words != self._last_words and not _are_unchanged(self._behind_words):
                    return False
            except Exception:  # A replaced array has no truth value, and a deleted name no value.
                return False
            self._last_words = words or b""
            return True

    def add(self, *roots: object, later: Callable[[str], bool] = lambda name: False) -> None:
        """Follows the roots, but not the other modules that are to be added `later`."""
        with self._lock:
            waiting = list(roots)
            while waiting and self.is_complete:
                value = waiting.pop()
                if isinstance(value, ModuleType) and later(value.__name__) and value not in roots:
                    continue
                self.is_complete = False
                with contextlib.suppress(Exception):  # Any library's objects may be reached.
                    if self._is_new(id(value), value):
                        waiting += self._parts(value)
                    self.is_complete = len(self._seen) < _MOST_OBJECTS

    def _is_new(self, key: object, value: object) -> bool:
        return key not in self._seen and self._seen.setdefault(key, value) is value

    def _watch(self, read: Callable[..., Any], *arguments: object, has_words: bool = False) -> Any:
        reads = self._behind_words if has_words else self._always
        columns = reads.setdefault(read, [[] for _ in range(len(arguments) + 1)])
        for column, item in zip(columns, (state := read(*arguments), *arguments), strict=True):
            column.append(item)
        return state

    def _in_dict(self, values: dict, read: Callable[..., Any], *arguments: object) -> Any:
        return self._watch(read, *arguments, has_words=self._words.watch_dict(values))

    def _attribute(self, holder: object, name: str) -> Any:
        has_words = self._words.watch_attribute(holder, name)
        return self._watch(getattr, holder, name, has_words=has_words)

    def _follows(self, module: str | None) -> bool:
        if not module or _is_library(module) or self._ignores(module):
            return False
        self.homes.add(module)
        return True

    def _parts(self, value: Any) -> Iterator[object]:
        """Starts to watch `value`, and yields what it leads to."""
        if isinstance(value, ModuleType):
            yield from self._of_module(value) if self._follows(value.__name__) else ()
        elif isinstance(value, FunctionType):
            yield from self._of_function(value)
        elif isinstance(value, type):
            yield from self._of_class(value) if self._follows(_home(value)) else ()
        elif isinstance(value, dict):
            self._in_dict(value, dict.__eq__, value, dict(value))
            yield from value.values()
        elif isinstance(value, list | set | bytearray | collections.deque):
            yield from self._watch(list, value)
        elif isinstance(value, tuple | frozenset):
            yield from (type(value), *value)
        elif hasattr(type(value), "tobytes") and not type(value).__module__.startswith("jax"):
            self._watch(type(value).tobytes, value)
        else:
            yield from self._of_instance(value)

    def _of_module(self, module: ModuleType) -> Iterator[object]:
        self._in_dict(sys.modules, dict.get, sys.modules, module.__name__)
        self._is_new(id(namespace := vars(module)), namespace)
        namespace.setdefault("__warningregistry__", {})  # A first warning would add it.
        if "__path__" in namespace:  # A package gains a name whenever a submodule is imported.
            self._in_dict(namespace, operator.call, operator.itemgetter(*namespace), namespace)
        else:
            self._in_dict(namespace, dict.__eq__, namespace, dict(namespace))
        yield from (value for name, value in namespace.items() if name[:2] != "__")

    def _of_class(self, kind: type) -> Iterator[object]:
        names = {n for n in dir(kind) if n[:2] != "__" or callable(vars(kind).get(n))}
        names = {name for name in names if hasattr(kind, name)} | {"__init__"}
        read = operator.attrgetter("__bases__", *names)
        yield from self._watch(operator.call, read, kind, has_words=self._words.watch_class(kind))
        for name in names:  # A descriptor may give another value without any assignment.
            stored = inspect.getattr_static(kind, name, None)
            if not (stored is getattr(kind, name) or type(stored) in _WRAPPERS):
                self._watch(getattr, kind, name)

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        if self._follows(function.__globals__.get("__name__", "?")):
            for code in _with_inner(self._attribute(function, "__code__")):
                yield from self._named(function.__globals__, set(code.co_names))
                if _IMPORT in code.co_code[::2] or "import_module" in code.co_names:
                    yield from self._named(sys.modules, {*code.co_names, *map(str, code.co_consts)})
            for name in ("__defaults__", "__kwdefaults__"):
                yield getattr(function, name) and self._attribute(function, name)
            yield vars(function) or None
        elif not self._follows(function.__module__):  # Else a library has wrapped followed code.
            return
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # It may be empty.
                if cell.cell_contents is not None:
                    yield self._attribute(cell, "cell_contents")

    def _named(self, namespace: dict, names: set[str], depth: int = 0) -> Iterator[object]:
        """What code with these names can read in a namespace, and in the libraries in that."""
        for name in names & namespace.keys():
            value = namespace[name]
            if id(namespace) not in self._seen and self._is_new((id(namespace), name), namespace):
                self._in_dict(namespace, dict.get, namespace, name)
                yield None if depth and isinstance(value, dict) else value  # A library's registry.
            if depth < 3 and isinstance(value, ModuleType) and _is_library(value.__name__):
                yield from self._named(vars(value), names, depth + 1)

    def _of_instance(self, value: Any) -> Iterator[object]:
        kind, state = type(value), getattr(value, "__dict__", {})
        names = [name for name in _WRAPPED if hasattr(kind, name)]
        # Other objects of libraries lead into those libraries' own changing state.
        inner = state.get("__wrapped__")
        if (
            self._follows(_home(inner if isinstance(inner, FunctionType) else kind))
            or kind.__module__ in _HOLDERS
        ):
            yield from (kind, state if hasattr(value, "__dict__") else None)
            names += [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
        yield from (self._attribute(value, name) for name in names if hasattr(value, name))


def _are_unchanged(reads: _Reads) -> bool:
    return all(list(map(read, *each)) == states for read, (states, *each) in reads.items())


def _home(code: type | FunctionType) -> str:
    """What `exec` defines in a namespace without a name has no module, or claims to be built in."""
    is_nameless = code.__module__ == "builtins" and not getattr(code, "__flags__", 0) & _IMMUTABLE
    return "?" if is_nameless or not code.__module__ else code.__module__


def _is_library(module: str) -> bool:
    top = module.partition(".")[0]
    return top in _LIBRARIES or top in sys.stdlib_module_names or top.startswith(_GENERATED)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        yield from _with_inner(constant) if isinstance(constant, CodeType) else ()
