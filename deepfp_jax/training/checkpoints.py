"""Orbax checkpoints of the latest and the best state."""

import contextlib
import functools
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import optax
import orbax.checkpoint as ocp

from deepfp_jax.algorithms.base import Params
from deepfp_jax.system import storage
from deepfp_jax.training.run_folder import CHECKPOINTS

FORMAT_VERSION = 1


class State(NamedTuple):
    params: Params
    optimiser: optax.OptState
    best_params: Params


class Checkpoints:
    """Each checkpoint holds the latest and the best parameters, so one atomic write saves both."""

    def __init__(self, folder: Path, manager: ocp.CheckpointManager) -> None:
        self._folder, self._manager = folder, manager

    def save(self, step: int, state: State, record: dict[str, Any]) -> None:
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(state._asdict()),
            record=ocp.args.JsonSave({"format_version": FORMAT_VERSION, **record}),
        )
        with storage.writing(self._folder / str(step)):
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
    _silence_echoes()
    folder = (run / CHECKPOINTS).absolute()
    options = ocp.CheckpointManagerOptions(
        max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with storage.reading(folder, "checkpoints"), storage.writing(folder):
        manager = ocp.CheckpointManager(folder, options=options)
    with manager:
        yield Checkpoints(folder, manager)


@functools.cache
def _silence_echoes() -> None:
    """Orbax logs the errors that it raises, and after one its other writes each report a second."""
    for name in ("absl", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    report = sys.unraisablehook
    sys.unraisablehook = lambda event: (
        "Event loop is closed" in str(event.exc_value) or report(event)
    )
