"""Safe file access: atomic writes, and errors that name the file."""

import contextlib
import csv
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` only if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        columns = list(dict.fromkeys(name for row in rows for name in row))
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """A `.mat` or a `.npz` file, by the suffix."""
    with atomic(path) as temporary:
        if path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(temporary, arrays, oned_as="column")
        else:
            np.savez(temporary, **arrays)


def require_room(path: Path, array_bytes: int) -> None:
    if path.suffix.lower() == ".mat" and array_bytes >= 2**31:
        raise InputError(f"a .mat file cannot hold an array of {array_bytes:,} bytes; use .npz")
    if array_bytes > shutil.disk_usage(path.parent).free:
        raise InputError(f"{path} needs {array_bytes:,} bytes; free some space, or write elsewhere")


def prepare_folder(folder: Path) -> None:
    """Makes the folder and proves that it takes files, before any work is spent."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _unwritable(folder, error) from None


def prepare_output(path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: end the name in {' or '.join(suffixes)}")
    if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it is a folder or read-only; choose another name")
    prepare_folder(path.parent)


@contextlib.contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turns whatever a parser raises on a bad file into one line that names the file."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} is missing, or a part of it is; check the path") from None
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:160]
        raise InputError(
            f"cannot read {path} as {what} ({cause}); it may be truncated or damaged, so copy or "
            "write it again"
        ) from None


@contextlib.contextmanager
def read_arrays(path: Path, what: str) -> Iterator[Any]:
    """An open `.npz` archive. Nothing in it is unpickled."""
    with reading(path, what), path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        yield archive


def require_version(path: Path, found: Any, supported: int) -> None:
    if found > supported:
        raise InputError(
            f"{path} has format version {found}, and this deepfp-jax reads up to {supported}; "
            "upgrade deepfp-jax"
        )


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}; choose another place")
