"""Method files that the user names on the command line. Nothing else ever imports one."""

import contextlib
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

from deepfp_jax.algorithms import registry
from deepfp_jax.errors import InputError


def name_of(typed: str) -> str:
    """A file's method is named like the file. Models and results store that, and no folder."""
    return Path(typed).name if registry.is_file(typed) else typed


@contextlib.contextmanager
def added(methods: Iterable[str]) -> Iterator[None]:
    """Inside, the files among these methods are rows of the method table."""
    paths: dict[str, Path] = {}
    for path in (Path(typed).absolute() for typed in methods if registry.is_file(typed)):
        if paths.setdefault(path.name, path).resolve() != path.resolve():
            raise InputError(f"two method files are named {path.name}; rename one")
    with contextlib.ExitStack() as stack:
        for path in paths.values():
            stack.enter_context(_blaming(path))
            _add(path, stack)
        yield


def _add(path: Path, stack: contextlib.ExitStack) -> None:
    from deepfp_jax.algorithms import base, mistakes

    if not path.is_file():
        raise InputError(f"the method file {path} is missing; check the path")
    module = ModuleType(f"method_file_{len(registry.TABLE)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Flax and dataclasses look for it there.
    stack.callback(sys.modules.pop, module.__name__)
    sys.path.append(str(path.parent))  # It may import its neighbours, which must not hide others.
    stack.callback(sys.path.remove, str(path.parent))
    if b"\0" in (source := path.read_bytes()):
        raise InputError(f"{path} is not text that Python reads; save it as UTF-8, not UTF-16")
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    if not isinstance(method := getattr(module, "METHOD", None), base.Method):
        raise InputError(f"{path} defines no METHOD; end it with METHOD = Method(step)")
    mistakes.require_sound(method)
    registry.TABLE[path.name] = module.__name__
    stack.callback(registry.TABLE.pop, path.name)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """A failure in the file's own code is bad input, and is reported with its line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        if isinstance(error, SyntaxError) and error.filename in (str(path), None):
            lines, error.filename, error.lineno = [error.lineno or 1], None, None
        if not lines:
            raise
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}".rstrip(": ")
        raise InputError(f"{path}, line {lines[-1]}: {cause}; correct the method file") from None
