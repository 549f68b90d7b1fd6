"""The training loop."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from deepfp_jax import models
from deepfp_jax.algorithms.base import Architecture
from deepfp_jax.errors import InputError
from deepfp_jax.models import Model
from deepfp_jax.solving import batching, planning
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.options import as_flags, given, with_values
from deepfp_jax.sources.selection import select_for_training
from deepfp_jax.system import storage
from deepfp_jax.system.runtime import is_main_process
from deepfp_jax.training import checkpoints, metrics, step
from deepfp_jax.training.batches import Feed
from deepfp_jax.training.checkpoints import State
from deepfp_jax.training.config import Schedule, TrainConfig, resolve, schedule_of
from deepfp_jax.training.metrics import Row

Observer = Callable[[int, int, list[Row]], None]  # steps done, steps in all, validations so far


@dataclasses.dataclass(frozen=True)
class Outcome:
    config: TrainConfig
    model: Model
    rows: list[Row]


def train(
    config: TrainConfig,
    out: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    observe: Observer = lambda done, total, rows: None,
) -> Outcome:
    """Trains into the folder `out`. With `resume`, continues the run there, if there is one."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; keep one")
    stored = checkpoints.read_settings(out) if resume else None
    if stored:
        config = _continued(config, stored["config"], out)
    elif not overwrite:
        checkpoints.require_free(out)
    config = resolve(config)
    schedule = schedule_of(config)
    mesh = _mesh_for(schedule.batch_size)
    sources = select_for_training(config.channels, schedule.seed)
    if stored and (out / models.RUN_MODEL).exists():  # The checkpoint supplies the weights.
        with storage.reading(out / checkpoints.SETTINGS, "a run's settings"):
            architecture = Architecture(**stored["architecture"])
        model = Model(architecture, models.initial_params(architecture, schedule.seed))
    else:
        model = _first_model(config, sources[0])
    model = dataclasses.replace(model, command=config.command())
    feeds = [Feed(source, model, schedule) for source in sources]
    storage.prepare_folder(out)
    if not stored:
        architecture_fields = dataclasses.asdict(model.architecture)
        checkpoints.begin(out, {"config": given(config), "architecture": architecture_fields})
    with checkpoints.open_checkpoints(out) as saved:
        run = _Run(model, schedule, feeds, mesh, out, saved)
        run.finish(observe)
    return Outcome(config, run.best_model(), run.rows)


class _Run:
    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        feeds: list[Feed],
        mesh: jax.sharding.Mesh,
        out: Path,
        saved: checkpoints.Checkpoints,
    ) -> None:
        self.model, self.schedule, self.feeds = model, schedule, feeds
        self.mesh, self.out, self.saved = mesh, out, saved
        self.compiled: set[tuple[int, bool]] = set()
        self.compile_seconds = 0.0
        first = State(model.params, step.make_optimiser(schedule).init(model.params), model.params)
        self.state: State = batching.place(first, mesh, sharded=False)
        self.rows: list[Row] = []
        if latest := saved.latest(self.state):
            self.state, self.rows = latest[0], [Row(**row) for row in latest[1]["rows"]]
            self._publish()
        elif (out / models.RUN_MODEL).exists():
            raise InputError(
                f"the checkpoints of {out} are missing; train from its model into another "
                f"folder with --init-from {out}"
            )
        else:
            self._record(0, [], seconds=0.0)

    def finish(self, observe: Observer) -> None:
        schedule, done = self.schedule, self.rows[-1].step
        totals: list[tuple] = []
        clock = time.perf_counter()
        observe(done, schedule.steps, self.rows)
        while done < schedule.steps:
            totals.append(self._step(done))
            # Waiting for the step before lets the host draw channels while the devices work.
            jax.block_until_ready(totals[-2:-1])
            done += 1
            if done % schedule.validate_every == 0 or done == schedule.steps:
                totals = jax.device_get(totals)
                self._record(done, totals, time.perf_counter() - clock - self.compile_seconds)
                totals, clock, self.compile_seconds = [], time.perf_counter(), 0.0
            observe(done, schedule.steps, self.rows)

    def best_model(self) -> Model:
        return dataclasses.replace(self.model, params=jax.device_get(self.state.best_params))

    def _step(self, done: int) -> tuple:
        turn, part = divmod(done, len(self.feeds))
        feed = self.feeds[part]
        supervised = done < self.schedule.supervised_steps
        examples = feed.examples(turn, supervised)
        begin = time.perf_counter()
        with jax.enable_x64(feed.double):
            examples = batching.place(examples, self.mesh, sharded=True)
            gradient = step.batch_gradient(feed.plan, self.mesh)(self.state.params, examples)
        params, optimiser = step.apply(self.schedule, *self.state[:2], gradient)
        if (part, supervised) not in self.compiled:
            self.compiled.add((part, supervised))
            self.compile_seconds += time.perf_counter() - begin
        self.state = self.state._replace(params=params, optimiser=optimiser)
        return gradient.loss, gradient.used

    def _record(self, done: int, totals: list[tuple], seconds: float) -> None:
        current = dataclasses.replace(self.model, params=jax.device_get(self.state.params))
        score = float(np.mean([feed.validate(current) for feed in self.feeds]))
        by_rate = models.learned_part(self.model.architecture.method).judged_by_rate
        if not by_rate or all(score > row.validation_wsr for row in self.rows):
            self.state = self.state._replace(best_params=self.state.params)
        used = sum(int(count) for _, count in totals)
        before = self.rows[-1] if self.rows else None
        self.rows.append(
            Row(
                step=done,
                seconds=round(seconds + (before.seconds if before else 0), 2),
                supervised=0 < done <= self.schedule.supervised_steps,
                loss=sum(float(loss) for loss, _ in totals) / used if used else None,
                validation_wsr=score,
                skipped=len(totals) * self.schedule.batch_size
                - used
                + (before.skipped if before else 0),
            )
        )
        self.saved.save(done, self.state, {"rows": [row._asdict() for row in self.rows]})
        self._publish()

    def _publish(self) -> None:
        """Rewrites the files that derive from the checkpoint."""
        if is_main_process():
            models.save_model(self.best_model(), self.out / models.RUN_MODEL)
            metrics.write_table(self.rows, self.out / checkpoints.METRICS)
            metrics.write_curve(self.rows, self.out / checkpoints.CURVE)


def _continued(config: TrainConfig, stored: dict[str, Any], out: Path) -> TrainConfig:
    asked = given(config)
    if "data" in asked:
        asked["data"] = str(Path(asked["data"]).absolute())
    for name, value in asked.items():
        if stored.get(name) != value:
            raise InputError(
                f"{' '.join(as_flags({name: value}))} differs from the run in {out} "
                f"({stored.get(name, 'not set')}); leave it out, or start a new run from this one "
                f"with --init-from {out}"
            )
    return with_values(config, stored)


def _first_model(config: TrainConfig, source: Source) -> Model:
    method = str(config.method)
    sizes = source.problems("validation", [0]).sizes
    streams = planning.choose_streams(source.streams, sizes)
    shape = {k: v for k, v in given(config).items() if k in ("layers", "hidden", "features")}
    if config.init_from is None:
        learned = models.learned_part(method)
        usual = Architecture(
            method, learned.layers, learned.hidden, "scaled", sizes.users, sizes.tx, streams
        )
        architecture = dataclasses.replace(usual, **shape)
        return Model(architecture, models.initial_params(architecture, config.seed or 0))
    path = None if config.init_from == "shipped" else config.init_from
    model = planning.choose_model(method, path, sizes, streams)
    for name, value in shape.items():
        if (theirs := getattr(model.architecture, name)) != value:
            raise InputError(f"{config.init_from} has {name} {theirs}, not {value}; drop --{name}")
    return model


def _mesh_for(batch_size: int) -> jax.sharding.Mesh:
    """As many devices as divide the batch. With several hosts, all must take part."""
    devices = jax.device_count()
    if jax.process_count() > 1 and batch_size % devices:
        raise InputError(f"{devices} devices cannot share a batch of {batch_size}; use a multiple")
    return batching.mesh_of(max(n for n in range(1, devices + 1) if batch_size % n == 0))
