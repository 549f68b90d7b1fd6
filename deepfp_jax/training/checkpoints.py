"""A run's folder: its settings, and orbax checkpoints of the latest and the best state."""

import contextlib
import json
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import orbax.checkpoint as ocp
from jax.experimental import multihost_utils

from deepfp_jax.errors import InputError
from deepfp_jax.models import RUN_MODEL
from deepfp_jax.system import storage
from deepfp_jax.system.runtime import is_main_process

FORMAT_VERSION = 1
SETTINGS, METRICS, CURVE, CHECKPOINTS = "run.json", "metrics.csv", "curve.png", "checkpoints"


class State(NamedTuple):
    params: Any
    optimiser: Any
    best_params: Any


def read_settings(folder: Path) -> dict[str, Any] | None:
    """The stored `config` and `architecture`, or None if the folder holds no run."""
    path = folder / SETTINGS
    if not path.exists():
        return None
    with storage.reading(path, "a run's settings"):
        stored = json.loads(path.read_text(encoding="utf-8"))
        storage.require_version(path, stored["format_version"], FORMAT_VERSION)
        return {"config": dict(stored["config"]), "architecture": dict(stored["architecture"])}


def require_free(folder: Path) -> None:
    if any((folder / name).exists() for name in (SETTINGS, RUN_MODEL, METRICS, CURVE, CHECKPOINTS)):
        raise InputError(
            f"{folder} already holds a run; continue it with --resume, replace it with "
            "--overwrite, or choose another --out"
        )


def begin(folder: Path, settings: dict[str, Any]) -> None:
    """Replaces any earlier run in the folder, and leaves other files alone."""
    multihost_utils.sync_global_devices("every process has looked at the folder")
    if is_main_process():
        for name in (SETTINGS, RUN_MODEL, METRICS, CURVE):
            (folder / name).unlink(missing_ok=True)
        shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
        stored = {"format_version": FORMAT_VERSION, **settings}
        storage.write_text(folder / SETTINGS, json.dumps(stored, indent=2) + "\n")
    multihost_utils.sync_global_devices("the folder is ready")


class Checkpoints:
    """Each checkpoint holds the latest and the best parameters, so one atomic write saves both."""

    def __init__(self, folder: Path, manager: ocp.CheckpointManager) -> None:
        self._folder, self._manager = folder, manager

    def save(self, step: int, state: State, record: dict[str, Any]) -> None:
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(state._asdict()),
            record=ocp.args.JsonSave({"format_version": FORMAT_VERSION, **record}),
        )
        self._manager.save(step, args=items)

    def latest(self, like: State) -> tuple[State, dict[str, Any]] | None:
        """The last complete checkpoint, placed on the devices of `like`."""
        step = self._manager.latest_step()
        if step is None:
            return None
        path = self._folder / str(step)
        shapes = jax.tree.map(ocp.utils.to_shape_dtype_struct, like._asdict())
        with storage.reading(path, "a checkpoint"):
            items = ocp.args.Composite(record=ocp.args.JsonRestore())
            record = self._manager.restore(step, args=items)["record"]
            storage.require_version(path, record["format_version"], FORMAT_VERSION)
            items = ocp.args.Composite(state=ocp.args.StandardRestore(shapes))
            return State(**self._manager.restore(step, args=items)["state"]), record


@contextlib.contextmanager
def open_checkpoints(run: Path) -> Iterator[Checkpoints]:
    logging.getLogger("absl").setLevel(logging.ERROR)
    folder = (run / CHECKPOINTS).absolute()
    options = ocp.CheckpointManagerOptions(
        max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with storage.reading(folder, "checkpoints"):
        manager = ocp.CheckpointManager(folder, options=options)
    with manager:
        yield Checkpoints(folder, manager)
