"""`deepfp solve`."""

import dataclasses
from pathlib import Path

import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.cli import method_files
from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.cli.flags import Positional
from deepfp_jax.errors import InputError, require_count
from deepfp_jax.solution import Status
from deepfp_jax.sources.options import (
    ConditionOptions,
    FileOptions,
    JointOptions,
    LevelOptions,
    SolverOptions,
    given,
)
from deepfp_jax.system import storage, terminal
from deepfp_jax.system.processes import is_main_process


@dataclasses.dataclass(frozen=True)
class Command:
    file: Positional[tuple[Path, ...]]
    """NumPy, MATLAB, Octave, HDF5, NetCDF, JSON or text. Several stack along a new first axis."""
    out: Path | None = None
    """The result, .npz or .mat. Without it only the summary is printed."""
    method: str = registry.DEFAULT_METHOD
    """deepfp-plus, deepfp, wmmse, wmmse-sc, rwmmse, duality, fastfp, fastfp-momentum, fastfp-dnn,
    iaidnn, gcn-wmmse, mrt, zf, rzf, rzf-local, rzf-multicell or zf-greedy. Or the path of a
    .py file that defines METHOD."""
    seed: int = 0
    """Seeds the random starts."""
    receivers: bool = False
    """Rotate each user's streams for a linear receiver, and store the receivers and SINRs."""
    levels: LevelOptions = dataclasses.field(default_factory=LevelOptions)
    reading: FileOptions = dataclasses.field(default_factory=FileOptions)
    joint: JointOptions = dataclasses.field(default_factory=JointOptions)
    conditions: ConditionOptions = dataclasses.field(default_factory=ConditionOptions)
    solver: SolverOptions = dataclasses.field(default_factory=SolverOptions)
    cluster: Cluster = dataclasses.field(default_factory=Cluster)

    def run(self) -> None:
        with self.cluster.joined(), self.cluster.computing(), method_files.added([self.method]):
            self._solve()

    def _solve(self) -> None:
        method, options = registry.canonical(method_files.name_of(self.method)), given(self.solver)
        if self.conditions.objective:
            options["objective"] = self.conditions.objective
        require_count("seed", self.seed, least=0)
        from deepfp_jax.evaluation import user_rates
        from deepfp_jax.files import results
        from deepfp_jax.files.stored_channels import file_paths
        from deepfp_jax.sources.file_source import describe, open_with_options

        if self.out:
            storage.prepare_output(self.out, results.SUFFIXES)
            for path in file_paths(self.file):
                if self.out.exists() and path.exists() and self.out.samefile(path):
                    raise InputError(f"--out would replace the channels in {path}; choose another")
        file = open_with_options(self.file, self.levels, self.reading, self.conditions, self.joint)
        if self.out:
            storage.require_room(
                self.out, results.largest_array_bytes(file, options, self.receivers)
            )
        terminal.show(describe(file))
        with terminal.progress("solving") as advance:
            solved = results.solve_file(file, method, self.seed, options, advance, self.receivers)
        rates = solved["rates"].reshape(file.has_channel.shape)[file.has_channel]
        notes = [user_rates.describe(rates, solved["rates"].size)]
        for name in results.FINISHERS:
            if (count := solved[name].sum()) and method != name:
                notes.append(f"{name} ran on {count} of {solved['wsr'].size} problems")
        streams = solved["beamformers"].shape[-1]
        most = min(file.layout.size("rx"), file.layout.size("tx"))
        if "streams" not in options and streams < most:
            notes.append(
                f"The antennas allow {most} streams per user. With few users, --streams {most} "
                "can give much more rate."
            )
        terminal.show(_summary(method, solved, notes))
        if self.out and is_main_process():
            results.write(
                self.out,
                solved,
                file,
                method,
                given(self.conditions) | options | {"seed": self.seed},
            )
            terminal.show(f"Wrote {self.out}")


def _summary(method: str, solved: dict[str, np.ndarray], notes: list[str]) -> str:
    wsr, steps = solved["wsr"].ravel(), solved["iterations"]
    span = " to ".join(map(str, dict.fromkeys((steps.min(), steps.max()))))
    lines = [
        f"Method: {method}, {span} iterations, "
        f"{solved['beamformers'].shape[-1]} streams per user, {wsr.size} problems",
        f"Weighted sum rate: mean {wsr.mean():.4f} bit/s/Hz, "
        f"from {wsr.min():.4f} to {wsr.max():.4f}",
        *notes,
    ]
    if "total_power" in solved:
        used = solved["total_power"]
        lines.append(
            f"Total power: mean {used.mean():.5g}, from {used.min():.5g} to {used.max():.5g}, "
            "in the unit of the power above"
        )
    statuses = solved["status"].ravel()
    lines.append(f"Status: OK for {(statuses == Status.OK).sum()} of {wsr.size} problems")
    for status in Status:
        if status != Status.OK and (failed := np.flatnonzero(statuses == status)).size:
            numbers = ", ".join(map(str, failed[:5])) + ", ..." * (failed.size > 5)
            lines.append(f"{status.name} for {failed.size} (from 0: {numbers}): {status.advice}")
    return "\n".join(lines)
