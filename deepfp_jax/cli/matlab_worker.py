"""`deepfp matlab-worker`, which only `ask_worker.m` runs."""

import dataclasses
from pathlib import Path
from typing import Literal

from deepfp_jax.cli.flags import Positional
from deepfp_jax.matlab import worker
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    action: Positional[Literal["start", "check", "serve"]]
    subjects: Positional[tuple[str, ...]]
    """For start, MATLAB's process. For check, the worker's folder. For serve, both."""

    def run(self) -> None:
        folder = Path(self.subjects[-1])
        if self.action == "start":  # In hex, since MATLAB may decode the output in any way.
            terminal.show(f"worker in {str(worker.start(int(self.subjects[0]))).encode().hex()}")
        elif self.action == "check":
            terminal.show("worker runs" if worker.is_running(folder) else "worker has ended")
        else:
            with worker.tied_to(int(self.subjects[0]), folder):
                from deepfp_jax.cli import cluster, matlab_call

                with cluster.Cluster().computing():
                    worker.serve(folder, matlab_call.answer)
