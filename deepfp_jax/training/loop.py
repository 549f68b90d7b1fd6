"""`train`: from settings to a finished run, whether it is new, resumed or a replacement."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import multihost_utils

from deepfp_jax.algorithms import models, registry
from deepfp_jax.algorithms.base import Architecture
from deepfp_jax.algorithms.models import Model
from deepfp_jax.errors import InputError
from deepfp_jax.linalg import full_precision
from deepfp_jax.solving import planning
from deepfp_jax.solving.runtime import placing
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.options import as_flags, given, with_values
from deepfp_jax.sources.selection import select_for_training
from deepfp_jax.system import storage
from deepfp_jax.training import run_folder
from deepfp_jax.training.batches import Feed
from deepfp_jax.training.config import TrainConfig, as_stored, resolve, schedule_of
from deepfp_jax.training.metrics import Row
from deepfp_jax.training.run import Observer, opened


@dataclasses.dataclass(frozen=True)
class Outcome:
    config: TrainConfig
    model: Model
    rows: list[Row]


@full_precision
def train(
    config: TrainConfig,
    out: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    observe: Observer = lambda *_: None,
) -> Outcome:
    """Trains into the folder `out`. With `resume`, continues the run there, if there is one."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; keep one")
    with run_folder.claimed(out):
        multihost_utils.sync_global_devices("process 0 has claimed the folder")
        stored = run_folder.read_settings(out) if resume else None
        if stored:
            config = _continued(config, stored["config"], out)
        elif overwrite:
            run_folder.require_replaceable(out)
        else:
            run_folder.require_free(out)
        replacing = not stored and run_folder.holds_run(out)
        config = resolve(config, resumed=bool(stored))
        schedule = schedule_of(config)
        mesh = _mesh_for(schedule.batch_size)
        sources = select_for_training(config.channels, schedule.seed, config.neighbourhood)
        # The checkpoint supplies the weights, or else they are the first ones.
        if stored and ((out / run_folder.MODEL).exists() or config.init_from is None):
            with storage.reading(out / run_folder.SETTINGS, "a run's settings"):
                architecture = Architecture(**stored["architecture"])
            if registry.is_file(architecture.method) and (out / run_folder.MODEL).exists():
                models.require_fit(architecture.method, models.load_model(out))  # It may be edited.
            model = Model(architecture, models.initial_params(architecture, schedule.seed))
        else:
            model, stored = _first_model(config, sources[0]), None
        model = dataclasses.replace(model, command=config.command())
        feeds = [Feed(source, model, schedule) for source in sources]
        open_run = functools.partial(opened, model, schedule, feeds, mesh)
        if not stored:
            _begin(out, config, model, open_run if replacing else None)
        with open_run(out) as run:
            run.finish(observe)
    return Outcome(config, run.best_model(), run.rows)


def _begin(
    out: Path,
    config: TrainConfig,
    model: Model,
    open_draft: Callable[[Path], contextlib.AbstractContextManager] | None,
) -> None:
    """Stores the settings. With `open_draft`, the old run goes once the new has a checkpoint."""
    settings = {"config": given(config), "architecture": dataclasses.asdict(model.architecture)}
    multihost_utils.sync_global_devices("every process has looked at the folder")
    run_folder.write_settings(run_folder.draft_of(out) if open_draft else out, settings)
    if open_draft:
        with open_draft(run_folder.draft_of(out)):
            pass
        multihost_utils.sync_global_devices("the draft is whole")
        run_folder.adopt_draft(out)
    multihost_utils.sync_global_devices("the folder is ready")


def _continued(config: TrainConfig, stored: dict[str, Any], out: Path) -> TrainConfig:
    for name, value in as_stored(config).items():
        if stored.get(name) != value:
            raise InputError(
                f"{' '.join(as_flags({name: value}))} differs from the run in {out} "
                f"({stored.get(name, 'not set')}); leave it out, or start a new run from this one "
                f"with --init-from {out}"
            )
    return with_values(config, stored)


def _first_model(config: TrainConfig, source: Source) -> Model:
    method = str(config.method)
    sizes = source.problems("validation", [0]).solved_sizes
    streams = planning.choose_streams(source.streams, sizes)
    shape = {k: v for k, v in given(config).items() if k in ("layers", "hidden", "features")}
    if config.init_from is None:
        learned = models.learned_part(method)
        usual = Architecture(
            method, learned.layers, learned.hidden, learned.features, sizes.users, sizes.tx, streams
        )
        architecture = dataclasses.replace(usual, **shape)
        return Model(architecture, models.initial_params(architecture, config.seed or 0))
    path = None if config.init_from == "shipped" else config.init_from
    model = models.choose(method, path, sizes, streams)
    for name, value in shape.items():
        if (theirs := getattr(model.architecture, name)) != value:
            raise InputError(f"{config.init_from} has {name} {theirs}, not {value}; drop --{name}")
    return model


def _mesh_for(batch_size: int) -> jax.sharding.Mesh:
    """As many devices as divide the batch. With several hosts, all must take part."""
    devices = jax.device_count()
    if jax.process_count() > 1 and batch_size % devices:
        raise InputError(f"{devices} devices cannot share a batch of {batch_size}; use a multiple")
    return placing.mesh_of(max(n for n in range(1, devices + 1) if batch_size % n == 0))
