"""`python -m benchmarks [SECTION ...]`: speed and memory on whichever backend JAX has."""

import json
from pathlib import Path
from typing import Any

import deepfp_jax as dfp
from benchmarks import (
    batches,
    command,
    design,
    files,
    joint,
    links,
    matlab,
    one_cell,
    processes,
    profile,
    speed,
)
from deepfp_jax.evaluation.plots import colour
from deepfp_jax.linalg.native import library
from deepfp_jax.system import machine, plotting, storage, terminal

SECTIONS = {
    "one-cell": one_cell.against_numpy,
    "latency": speed.latency,
    "throughput": speed.throughput,
    "batches": batches.by_length,
    "numpy": speed.against_numpy,
    "time-to-rate": speed.time_to_rate,
    "system": speed.system,
    "links": links.rate_and_time,
    "cities": links.growth,
    "profile": profile.shares,
    "training": speed.training,
    "growth": speed.growth,
    "subband": speed.subband,
    "cell-free": joint.cell_free,
    "cell-free-growth": joint.growth,
    "surface": design.surface,
    "hybrid": design.hybrid,
    "gradient": design.gradient,
    "backward": design.backward,
    "gradient-error": design.gradient_error,
    "compile": speed.compile_time,
    "startup": processes.startup,
    "matlab": matlab.first_and_later,
    "memory": processes.memory,
    "files": files.solving,
    "reading": files.reading,
}


def plot_growth(report: dict[str, Any], out: Path) -> None:
    for axis, values in speed.GROWTH.items():
        path = out / f"growth-{axis.replace('_', '-')}.png"
        with plotting.figure(path, axis.replace("_", " "), "Time for one problem (ms)") as axes:
            for name, times in report[axis].items():
                axes.loglog(values, list(times.values()), "o-", c=colour(name), label=name)
            axes.set_xticks([], minor=True)
            axes.set_xticks(values, map(str, values))


def main(
    sections: tuple[str, ...] = (), /, out: Path = Path("results/benchmarks"), rounds: int = 7
) -> None:
    """Runs the named sections, or all, and writes speed.json and plots. Keep the machine idle."""
    names = command.chosen("section", sections, SECTIONS)
    storage.prepare_folder(out)
    dfp.use_all_cores()
    report: dict[str, Any] = {
        "format_version": 1,
        "machine": machine.describe(),
        "linear_algebra": library.describe(),
    }
    for name in names:
        report[name] = SECTIONS[name](rounds)
        terminal.show(f"{name}: {json.dumps(report[name])}")
        storage.write_text(out / "speed.json", json.dumps(report, indent=2) + "\n")
    if "growth" in report:
        plot_growth(report["growth"], out)


if __name__ == "__main__":
    command.run(main)
