"""The cache's folder, and JAX's own cache in it, for what `program_store` does not hold."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

VARIABLE = "DEEPFP_CACHE"
MAX_BYTES = 2**28
_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Keeps compiled programs on disk. A folder that the user chose is healed but not trimmed."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = own_folder() if chosen is None else Path(chosen)
    if folder is None or (chosen is None and not os.access(folder, os.W_OK)):
        yield
        return
    with _healing(folder), contextlib.ExitStack() as afterwards:
        if chosen is None:
            jax.config.update("jax_compilation_cache_dir", str(folder))
            trim(folder)  # Also first, since a run may be killed.
            afterwards.callback(trim, folder)
        yield


def own_folder(*below: str) -> Path | None:
    """A private folder in the cache. None if that is turned off, or cannot be made."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0"):
        return None
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "deepfp-jax"
        folder = Path(chosen or usual).expanduser()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        folder.joinpath(*below).mkdir(0o700, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder.joinpath(*below)


@contextlib.contextmanager
def _healing(folder: Path) -> Iterator[None]:
    """JAX warns of a bad entry, compiles, and then writes the result only if the entry is gone."""
    show = warnings.showwarning

    def heal(message: Warning | str, *rest: Any, **more: Any) -> None:
        if not (trouble := re.match(_TROUBLE, str(message))):
            show(message, *rest, **more)
        elif trouble[1] == "reading":  # The warning names the program, but not the entry.
            for entry in folder.glob(f"{glob.escape(trouble[2])}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = heal
        yield


def trim(folder: Path) -> None:
    """Removes the entries that were used longest ago. JAX's own limit fails on older entries."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            stat = path.stat()
            entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
