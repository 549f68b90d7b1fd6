"""Knows whether the code that JAX traces is still the code in this package's files.

Each module that can be traced is added to a snapshot as soon as it is imported. While that holds,
the files name a compiled program, and no tracing is needed to find it on disk. After a patch or a
reload they do not, and neither do they for a method that uses anything outside them.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import cache_from_source
from pathlib import Path
from types import ModuleType

from deepfp_jax.system.snapshots import Snapshot

# Nothing of these is traced, and some change their state as the library runs.
_IGNORED = re.compile(
    r"deepfp_jax(\.objectives|\.gradients)?$"
    r"|deepfp_jax\.(system|errors|algorithms\.(models|registry)"
    r"|linalg\.native\.library|solving\.(planning|runtime\.(compiling|memory|placing|programs)))\b"
)
_WATCHED = re.compile(
    r"deepfp_jax\.(?!(cli|evaluation|files|gradients\.design|inputs\.(fitting|layouts)|matlab"
    r"|optimising|precoding|problem\.matrix|scenarios|sionna|sources|torch|training)\b)"
)
# Libraries that give the same results in every run.
_PURE = (
    r"(deepfp_jax|jax|jaxtyping|flax|numpy|c?math|numbers|enum|typing|types|collections|itertools"
    r"|functools|operator|copy|re|dataclasses|contextlib|contextvars|__future__)\b"
)
# An import of anything else, or a read of a file or of random numbers.
_OUTSIDE = re.compile(
    rf"^ *(from (?!{_PURE})\S+ import|import (?!{_PURE})|import [\w. ]+,)|\b(open|__import__)\("
    r"|\b(j?np|numpy)\.(load|fromfile|genfromtxt|random)".encode(),
    re.MULTILINE,
)
_imported = Snapshot(_IGNORED.match)
_deferred: set[str] = set()
_sources: dict[str, tuple[str, bytes]] = {}  # By module, its file and the text that was imported.


def _is_watched(module: str) -> bool:
    return bool(_WATCHED.match(module) and not _IGNORED.match(module))


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        source = self.get_data(self.path)
        # Python compares whole seconds, and so may run the old bytecode after a quick edit.
        with contextlib.suppress(OSError):
            if os.path.getmtime(cached := cache_from_source(self.path)) < os.path.getmtime(
                self.path
            ):
                os.unlink(cached)
        # A module that is imported during a patch may keep what was patched.
        if self.name in _sources or _OUTSIDE.search(source) or not _imported.holds():
            _imported.is_complete = False
        super().exec_module(module)
        _sources[self.name] = self.path, source
        _imported.add(module, later=_is_watched)


class Finder:
    """Goes into `sys.meta_path` after other hooks. What those load is not known to be our files."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, *_: object) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if _is_watched(name) else None
        if spec and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        return spec


def deferred(module: str) -> Callable[[], ModuleType]:
    """Imports a module that needs Flax, once it is to be traced."""
    _deferred.add(module)
    return functools.partial(import_module, module)


def is_unpatched() -> bool:
    """Whether the package's code is still as it was imported."""
    return _imported.holds()


def is_of_package(code: Snapshot) -> bool:
    """Whether this snapshot is the one behind `is_unpatched`."""
    return code is _imported


def snapshot(function: object, modules: Sequence[str]) -> Snapshot:
    """Holds while a trace of `function`, whose method comes from `modules`, would not change."""
    if _is_as_imported(modules):
        return _imported
    found = Snapshot(_IGNORED.match)
    found.add(function, *_loaded().values())
    return found


def fingerprint(modules: Sequence[str]) -> str | None:
    """A hash of the package's files, if they are all that a method from `modules` would trace."""
    for name in list(_deferred) if "flax" in sys.modules else ():  # Flax may have been patched.
        import_module(name)
    package = Path(__file__).parent.parent
    with contextlib.suppress(OSError):
        files = {str(path): path.read_bytes() for path in sorted(package.rglob("*.py"))}
        if _is_as_imported(modules) and files.items() >= set(_sources.values()):
            texts = (b"%b\0%b\0" % (n[len(str(package)) :].encode(), x) for n, x in files.items())
            return hashlib.sha256(b"".join(texts)).hexdigest()
    return None


def _is_as_imported(modules: Sequence[str]) -> bool:
    return {*modules, *_loaded(), *_imported.homes} <= _sources.keys() and _imported.holds()


def _loaded() -> dict[str, ModuleType]:
    modules = (x for name, x in list(sys.modules.items()) if x and name.startswith("deepfp_jax"))
    return {module.__name__: module for module in modules if _is_watched(module.__name__)}
