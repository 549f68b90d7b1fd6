"""An open run: its optimiser steps, validations and checkpoints."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.models import Model
from deepfp_jax.errors import InputError
from deepfp_jax.solving.runtime import compiling, memory, placing
from deepfp_jax.system.processes import is_main_process
from deepfp_jax.training import checkpoints, metrics, run_folder, step
from deepfp_jax.training.batches import Feed
from deepfp_jax.training.checkpoints import State
from deepfp_jax.training.config import Schedule
from deepfp_jax.training.metrics import Row

# It gets the steps done, the steps in all, the validations, and whether the last step compiled.
Observer = Callable[[int, int, list[Row], bool], None]


class Run:
    """Opening it restores the latest checkpoint, or writes the first."""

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
        # The run holds them itself: with validation's, they are more than `solving` keeps.
        plain = bool(schedule.plain_gradient)
        self.programs = {
            feed.rollout: step.gradient_program(feed.rollout, mesh, plain) for feed in feeds
        }
        self.compiled: set[tuple[int, bool]] = set()
        self.compile_seconds = 0.0
        self.apply = jax.jit(functools.partial(step.apply, schedule))
        first = State(model.params, step.make_optimiser(schedule).init(model.params), model.params)
        self.state: State = placing.place(first, mesh, sharded=False)
        self.rows: list[Row] = []
        if latest := saved.latest(self.state):
            self.state, self.rows = latest[0], [Row(**row) for row in latest[1]["rows"]]
            self._publish()
        elif (out / run_folder.MODEL).exists():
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
        observe(done, schedule.steps, self.rows, False)
        while done < schedule.steps:
            programs = len(self.compiled)
            totals.append(self._step(done))
            # Waiting for the step before lets the host draw channels while the devices work.
            jax.block_until_ready(totals[-2:-1])
            done += 1
            if done % schedule.validate_every == 0 or done == schedule.steps:
                totals = jax.device_get(totals)
                self._record(done, totals, time.perf_counter() - clock - self.compile_seconds)
                totals, clock, self.compile_seconds = [], time.perf_counter(), 0.0
            observe(done, schedule.steps, self.rows, len(self.compiled) > programs)

    def best_model(self) -> Model:
        return dataclasses.replace(self.model, params=jax.device_get(self.state.best_params))

    def _step(self, done: int) -> tuple:
        turn, part = divmod(done, len(self.feeds))
        feed = self.feeds[part]
        supervised = done < self.schedule.supervised_steps
        examples = feed.examples(turn, supervised)
        begin = time.perf_counter()
        with jax.enable_x64(feed.double):
            examples = placing.place(examples, self.mesh, sharded=True)
            program = self.programs[feed.rollout]
            if (part, supervised) not in self.compiled:
                each = compiling.Jitted(program).bytes_needed(self.state.params, examples)
                needed = memory.on_all_devices(self.mesh, each)
                memory.require(needed, "a training step", "use a smaller network or fewer --layers")
            gradient = program(self.state.params, examples)
        params, optimiser = self.apply(*self.state[:2], gradient)
        if (part, supervised) not in self.compiled:
            self.compiled.add((part, supervised))
            self.compile_seconds += time.perf_counter() - begin
        self.state = self.state._replace(params=params, optimiser=optimiser)
        return gradient.loss, gradient.used

    def _record(self, done: int, totals: list[tuple], seconds: float) -> None:
        current = dataclasses.replace(self.model, params=jax.device_get(self.state.params))
        learned = models.learned_part(current.architecture.method, current.architecture.features)
        scores = np.array([feed.validate(current) for feed in self.feeds])
        score = float((scores ** (1 / len(scores))).prod() if learned.balanced else scores.mean())
        if not learned.judged_by_rate or all(score > row.validation_wsr for row in self.rows):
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
            models.save_model(self.best_model(), self.out / run_folder.MODEL)
            metrics.write_table(self.rows, self.out / run_folder.METRICS)
            metrics.write_curve(self.rows, self.out / run_folder.CURVE)


@contextlib.contextmanager
def opened(
    model: Model, schedule: Schedule, feeds: list[Feed], mesh: jax.sharding.Mesh, out: Path
) -> Iterator[Run]:
    with checkpoints.open_checkpoints(out) as saved:
        yield Run(model, schedule, feeds, mesh, out, saved)
