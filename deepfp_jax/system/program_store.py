"""Compiled programs on disk. They are machine code, so only the user's own files are read."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
import re
from pathlib import Path

from deepfp_jax.errors import InputError
from deepfp_jax.system import compile_cache, storage

_DIGEST_BYTES = 32


def key(*parts: object) -> str:
    """Changes with `parts`, the versions of the libraries that are traced, and the CPU."""
    return hashlib.sha256(repr((parts, _surroundings())).encode()).hexdigest()


def is_on() -> bool:
    return _folder() is not None


def read(name: str) -> bytes | None:
    """None for an entry that is absent, damaged or open to others. `write` then replaces it."""
    if (folder := _folder()) is None:
        return None
    path = folder / f"{name}-cache"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # Entries leave in the order of their last use.
    return content if digest == _digest(name, content) else None


def write(name: str, content: bytes) -> None:
    """Does nothing where it cannot write: a cache is no reason to fail."""
    if (folder := _folder()) is None:
        return
    with contextlib.suppress(InputError, OSError):
        with storage.atomic(path := folder / f"{name}-cache") as temporary:
            temporary.write_bytes(_digest(name, content) + content)
        path.chmod(0o600)
        compile_cache.trim(folder)


def _folder() -> Path | None:
    folder = compile_cache.own_folder("programs")
    return folder if folder and _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # On Windows, a user's folders are private as they are.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@functools.cache
def _surroundings() -> list[object]:
    """Flax is not imported for this."""
    found: list[object] = [platform.python_version(), platform.system(), platform.machine()]
    for package in ("jax", "jaxlib", "numpy", "flax"):
        spec = importlib.util.find_spec(package)
        with contextlib.suppress(OSError):
            found.append(spec and Path(spec.origin or "").with_name("version.py").read_bytes())
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            first = file.read(2**14).split("\n\n")[0]
    except OSError:
        return [*found, platform.node(), platform.processor()]
    return found + re.findall(r"^(?:model|flags|Features|CPU \w+)\b.*", first, re.MULTILINE)
