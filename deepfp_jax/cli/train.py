"""`deepfp train`."""

import dataclasses
import shlex
from pathlib import Path

from deepfp_jax.cli.main import Cluster
from deepfp_jax.sources.options import as_flags, given
from deepfp_jax.system import terminal
from deepfp_jax.training.config import TrainConfig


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
        self.cluster.start()
        from deepfp_jax.training.loop import train

        out = self.out or Path("runs") / (self.config.method or "deepfp")
        with terminal.progress("training") as advance:
            try:
                outcome = train(
                    self.config,
                    out,
                    resume=self.resume,
                    overwrite=self.overwrite,
                    observe=lambda done, total, rows: advance(
                        done, total, f"(validation {rows[-1].validation_wsr:.2f})"
                    ),
                )
            except KeyboardInterrupt:
                terminal.say(f"To continue: deepfp train --resume --out {shlex.quote(str(out))}")
                raise
        best = max(outcome.rows, key=lambda row: row.validation_wsr)
        channels = given(outcome.config.channels)
        if channels.get("scenario") == "mixed":
            channels = {}
        evaluate = ["deepfp", "evaluate", "--checkpoint", str(out), *as_flags(channels)]
        terminal.show(
            f"Validation sum rate: {outcome.rows[0].validation_wsr:.3f} at the start, "
            f"{best.validation_wsr:.3f} at best, at step {best.step}. "
            f"Non-finite gradients skipped: {outcome.rows[-1].skipped}.\n"
            f"Evaluate it with:\n{shlex.join(evaluate + ['--held-out'] * ('data' in channels))}"
        )
