"""`deepfp train`."""

import dataclasses
import shlex
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from deepfp_jax.algorithms import registry
from deepfp_jax.cli import method_files
from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.sources.options import MIXED, as_flags, given
from deepfp_jax.system import stopping, terminal
from deepfp_jax.training import run_folder
from deepfp_jax.training.config import TrainConfig

if TYPE_CHECKING:
    from deepfp_jax.training.loop import Outcome
    from deepfp_jax.training.metrics import Row


@dataclasses.dataclass(frozen=True)
class Command:
    out: Path | None = None
    """The run's folder (runs/METHOD)."""
    resume: bool = False
    """Continue the run in --out with its stored settings, or start it if there is none."""
    overwrite: bool = False
    """Replace the run in --out."""
    config: TrainConfig = dataclasses.field(default_factory=TrainConfig)
    cluster: Cluster = dataclasses.field(default_factory=Cluster)

    def run(self) -> None:
        out = self.out or run_folder.usual_for(self.config.method or self.config.usual_method)
        begun = threading.Event()
        # Resuming what was not asked to be resumed would pass an older run off as this one.
        resumable = self.resume or not run_folder.holds_run(out)
        first_mode = ["--resume"] if resumable else ["--overwrite"] * self.overwrite

        def advise(stop: stopping.Stop) -> None:
            if stop.signalled:
                terminal.say(f"To continue: {self._continuation(out, begun.is_set(), first_mode)}")

        with (
            stopping.tidying(advise),
            self.cluster.joined(),
            run_folder.claimed(out),  # Before JAX loads, so that a second command stops at once.
            self.cluster.computing(trains=True),
            method_files.added(self._files()),
        ):
            terminal.show(_summary(self._train(out, begun), out, self._files()))

    def _train(self, out: Path, begun: threading.Event) -> "Outcome":
        from deepfp_jax.training.loop import train

        if self.resume and not self.overwrite and not run_folder.holds_run(out):
            terminal.say(f"{out} holds no run yet; starting one")
        method = self.config.method and method_files.name_of(self.config.method)
        config = dataclasses.replace(self.config, method=method)
        with terminal.progress("training") as advance:

            def observe(done: int, total: int, rows: "list[Row]", compiled: bool) -> None:
                begun.set()
                advance(done, total, f"(validation {rows[-1].validation_wsr:.2f})", compiled)

            return train(config, out, resume=self.resume, overwrite=self.overwrite, observe=observe)

    def _files(self) -> list[str]:
        """The method file, if one is named. No stored run leads to it."""
        return [x for x in [self.config.method] if x and registry.is_file(x)]

    def _continuation(self, out: Path, begun: bool, first_mode: list[str]) -> str:
        """Until the folder is known to hold this run, the command has to carry its settings."""
        words = ["deepfp", "train", *(["--resume"] if begun else first_mode), "--out", str(out)]
        if not begun:
            words += as_flags(given(self.config))
        elif self._files():
            words += ["--method", *self._files()]
        if self.cluster.coordinator:
            words += as_flags(given(self.cluster))
        return shlex.join(words)


def _summary(outcome: "Outcome", out: Path, files: list[str]) -> str:
    best = max(outcome.rows, key=lambda row: row.validation_wsr)
    channels = given(outcome.config.channels)
    if channels.get("scenario") in MIXED:
        channels = {}
    methods = ["--methods", *files] if files else []
    evaluate = ["deepfp", "evaluate", *methods, "--checkpoint", str(out), *as_flags(channels)]
    return (
        f"Validation sum rate: {outcome.rows[0].validation_wsr:.3f} at the start, "
        f"{best.validation_wsr:.3f} at best, at step {best.step}. "
        f"Non-finite gradients skipped: {outcome.rows[-1].skipped}.\n"
        f"Evaluate it with:\n{shlex.join(evaluate + ['--held-out'] * ('data' in channels))}"
    )
