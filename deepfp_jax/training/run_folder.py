"""A run's folder: who is writing to it, its settings, and replacing the run in it. No JAX here.

A replacement is written to `.draft` up to its first checkpoint. One rename to `.ready` commits it,
and its files then move into place. Whoever next claims the folder finishes a move that was cut off.
"""

import contextlib
import contextvars
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepfp_jax.errors import InputError
from deepfp_jax.system import locks, storage
from deepfp_jax.system.processes import is_main_process

FORMAT_VERSION = 5  # It added neighbourhood, 4 plain_gradient, and 3 joint transmission.
# Version 2 added these, several files, paper-lambda, and levels that are not one plain number.
_ADDED_IN_2 = ("conjugate", "pick_users")
_ONCE_NUMBERS = ("power", "noise", "power_dbm", "noise_dbm")
SETTINGS, MODEL, METRICS, CURVE = _FILES = ("run.json", "model.npz", "metrics.csv", "curve.png")
CHECKPOINTS = "checkpoints"
_LOCK, _DRAFT, _READY = ".lock", ".draft", ".ready"
_claimed: contextvars.ContextVar[Path | None] = contextvars.ContextVar("claimed", default=None)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keeps other commands out of the folder. One that is made here and stays empty is removed."""
    if not is_main_process() or _claimed.get() == folder:
        yield
        return
    with contextlib.ExitStack() as stack:
        for made in (folder, *folder.parents)[::-1]:
            if not os.path.lexists(made):
                stack.callback(_remove_if_empty, made)
        storage.prepare_folder(folder)
        try:
            stack.enter_context(locks.claim(folder / _LOCK))
        except TimeoutError:
            raise InputError(
                f"{folder} is in use by another training run; wait for it, or choose another --out"
            ) from None
        stack.callback(_claimed.reset, _claimed.set(folder))
        _settle(folder)
        stack.callback(shutil.rmtree, folder / _DRAFT, ignore_errors=True)
        yield


def usual_for(method: str) -> Path:
    """Where `deepfp train` puts the run of a method or of a method file."""
    return Path("runs") / Path(method).stem.lower()


def holds_run(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in (*_FILES, CHECKPOINTS))


def require_free(folder: Path) -> None:
    if holds_run(folder):
        raise InputError(
            f"{folder} already holds a run; continue it with --resume, replace it with "
            "--overwrite, or choose another --out"
        )


def require_replaceable(folder: Path) -> None:
    """What a link leads to may belong to another run, so it is never deleted."""
    link = folder / CHECKPOINTS
    if link.is_symlink() and (not link.is_dir() or any(link.iterdir())):
        raise InputError(
            f"{link} is a link to {link.readlink()}, which is not an empty folder; empty that or "
            "remove the link, or choose another --out"
        )


def read_settings(folder: Path) -> dict[str, Any] | None:
    """The stored `config` and `architecture`, or None if the folder holds no run."""
    path = folder / SETTINGS
    if not path.exists():
        return None
    with storage.reading(path, "a run's settings"):
        stored = json.loads(path.read_text(encoding="utf-8"))
        storage.require_version(path, stored["format_version"], FORMAT_VERSION)
        return {"config": dict(stored["config"]), "architecture": dict(stored["architecture"])}


def write_settings(folder: Path, settings: dict[str, Any]) -> None:
    if is_main_process():
        storage.prepare_folder(folder)
        stored = {"format_version": _version_of(settings["config"]), **settings}
        storage.write_text(folder / SETTINGS, json.dumps(stored, indent=2) + "\n")


def _version_of(config: dict[str, Any]) -> int:
    if "neighbourhood" in config:
        return FORMAT_VERSION
    if "plain_gradient" in config:
        return 4
    if "cluster" in config or config.get("scenario") == "cell-free":
        return 3
    is_new = isinstance(config.get("data"), list) or any(name in config for name in _ADDED_IN_2)
    is_new |= config.get("features") == "paper-lambda"
    return 2 if is_new or any(isinstance(config.get(n), str) for n in _ONCE_NUMBERS) else 1


def draft_of(folder: Path) -> Path:
    return folder / _DRAFT


def adopt_draft(folder: Path) -> None:
    """Replaces the run in the folder, and leaves other files alone."""
    if is_main_process():
        with storage.writing(folder):
            (folder / _DRAFT).rename(folder / _READY)
        _settle(folder)


def _settle(folder: Path) -> None:
    """Drops a draft and moves a committed one into place. Every step can be repeated."""
    ready = folder / _READY
    with storage.writing(folder):
        if (folder / _DRAFT).exists():
            shutil.rmtree(folder / _DRAFT)
        if not ready.exists():
            return
        if (ready / CHECKPOINTS).exists():
            _move_checkpoints(ready, folder / CHECKPOINTS)
        for name in _FILES:
            if (ready / name).exists():
                storage.keep_access(folder / name, ready / name)
                (ready / name).replace(folder / name)
        shutil.rmtree(ready)


def _move_checkpoints(ready: Path, target: Path) -> None:
    if target.is_symlink():
        shutil.copytree(ready / CHECKPOINTS, target, dirs_exist_ok=True)
        (ready / CHECKPOINTS).rename(ready / "spent")
        return
    if target.exists():
        target.rename(ready / "spent")
    (ready / CHECKPOINTS).rename(target)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
