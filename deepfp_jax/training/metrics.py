"""A run's metrics file and learning curve."""

from pathlib import Path
from typing import NamedTuple

from deepfp_jax.system import plotting, storage


class Row(NamedTuple):
    """One validation. `seconds` (of training alone) and `skipped` (gradients) are cumulative."""

    step: int
    seconds: float
    supervised: bool
    loss: float | None
    validation_wsr: float
    skipped: int


def write_table(rows: list[Row], path: Path) -> None:
    storage.write_csv(path, [row._asdict() for row in rows])


def write_curve(rows: list[Row], path: Path) -> None:
    with plotting.figure(path, "Step", "Validation sum rate (bit/s/Hz)") as axes:
        axes.plot([row.step for row in rows], [row.validation_wsr for row in rows], marker="o")
        if supervised := [row.step for row in rows if row.supervised]:
            axes.axvspan(0, max(supervised), color="0.9", label="supervised stage")
