"""The paper's network with its literal input, trained at the paper's length."""

import dataclasses
from pathlib import Path

import numpy as np

from deepfp_jax.algorithms.models import load_model
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.compare import YARDSTICKS, Entry
from deepfp_jax.evaluation.paper import published
from deepfp_jax.evaluation.paper.lab import Lab, Section
from deepfp_jax.evaluation.paper.rate_tables import rayleigh_setting, reaches_paper
from deepfp_jax.sources.options import as_flags
from deepfp_jax.system.plotting import figure
from deepfp_jax.training.shipped import LITERAL_RUNS

_MODELS = {1: "deepfp-literal-1-cell", 7: "deepfp-literal-7-cells"}
_MAIN_TABLES = {1: ("II", published.TABLE_II), 7: ("III", published.TABLE_III)}
_CURVES = Path(__file__).parent / "curves"  # Each run's `metrics.csv`.


def features(lab: Lab) -> Section:
    samples = lab.budget.main_samples
    section = Section(
        "The paper's literal input",
        "The paper feeds V and G to its network as they are. `--features paper` does so and "
        "outputs the step, as the authors' program does. `paper-lambda` outputs lambda, as the "
        "text does. Both were trained on one cell by the paper's hybrid recipe, and the better "
        "one went on. The first tenth of a hybrid run is supervised, which lowers the rate of "
        "weights that are already trained. "
        "A second run repeats the problems of the first. With `--plain-gradient` it "
        "follows the gradient of the batch's loss, as the paper does, and otherwise it scales "
        "each problem's gradient to unit norm. The two plain runs are shipped. Training takes "
        "hours, so `deepfp reproduce` only draws the stored curves and tests the shipped weights. "
        "Each run has one seed, and is `deepfp train --out runs/RUN` "
        f"with these flags.\n\n{tables.markdown([_describe(run) for run in LITERAL_RUNS])}\n\n"
        "The next table compares the shipped literal models with the default DeepFP models, "
        f"which have our input, on {samples} test problems.",
        [],
    )
    for cells, name in lab.some(_MODELS.items()):
        entries = [Entry("deepfp", model=load_model(name)), Entry("deepfp"), *YARDSTICKS]
        measured = lab.measure(entries, samples, cells=cells)
        number, paper = _MAIN_TABLES[cells]
        literal, ours, *_ = tables.summarise(measured)
        for words, row, item in zip(("literal", "ours"), (literal, ours), measured, strict=False):
            row["paper_percent_of_fastfp"] = paper["deepfp"][1]
            row["worst_percent_of_fastfp"] = 100 * float((item.wsr / measured[2].wsr).min())
            section.data.append({"cells": cells, "input": words} | row)
            section.table.append(
                {
                    "Cells": cells,
                    "Input": words,
                    "Sum rate": tables.cell(row, "sum_rate"),
                    "% FastFP": tables.cell(row, "percent_of_fastfp"),
                    "Paper %": row["paper_percent_of_fastfp"],
                    "Worst draw %": f"{row['worst_percent_of_fastfp']:.1f}",
                }
            )
        section.claims.append(reaches_paper(f"Table {number}, literal input", [literal]))
        section.plots.append(_plot_curves(lab, cells))
    return section


def table_8(lab: Lab) -> Section:
    section = Section(
        "Table VIII with the literal input",
        "The literal input is not normalised, so its rate could follow the power as the paper's "
        "does. These are both shipped literal models on the problems of Table VIII, whose SNRs "
        "are far above any that they were trained on.",
        [],
    )
    literal = [Entry("deepfp", model=load_model(name)) for name in _MODELS.values()]
    entries = [dataclasses.replace(x, precision="double") for x in (*literal, *YARDSTICKS)]
    best = []
    for power, (rate, percent) in lab.some(published.TABLE_VIII.items()):
        setting = rayleigh_setting(power)
        rows = tables.summarise(lab.measure(entries, lab.budget.samples, **setting))[: len(literal)]
        line = {"power dbm": power, "Paper": f"{rate:.1f}", "Paper %": f"{percent:.1f}"}
        for (cells, name), row in zip(_MODELS.items(), rows, strict=True):
            row["paper_percent_of_fastfp"] = percent
            section.data.append(setting | {"model": name} | row)
            line[f"{cells}-cell model"] = tables.cell(row, "sum_rate", 1)
            line[f"{cells}-cell model, % FastFP"] = tables.cell(row, "percent_of_fastfp", 1)
        section.table.append(line)
        best.append(max(rows, key=lambda row: row["sum_rate"]))
    section.claims.append(reaches_paper("Table VIII, literal input", best))
    return section


def _curve(run: str) -> tuple[np.ndarray, np.ndarray]:
    """The problems trained on, with those of earlier runs of this size, and the validation rate."""
    recipe = LITERAL_RUNS[run]
    rows = np.genfromtxt(_CURVES / f"{run}.csv", delimiter=",", names=True)
    problems = rows["step"] * int(recipe["batch_size"])
    earlier = Path(str(recipe.get("init_from", ""))).name
    if earlier and LITERAL_RUNS[earlier]["cells"] == recipe["cells"]:
        problems += _curve(earlier)[0][-1]
    return problems, rows["validation_wsr"]


def _describe(run: str) -> dict[str, str]:
    problems, rates = _curve(run)
    return {
        "Run": f"`{run}`",
        "Problems": f"{problems[-1] - problems[0]:,.0f}",
        "Best validation rate": f"{rates.max():.2f}",
        "Flags": f"`{' '.join(as_flags(LITERAL_RUNS[run]))}`",
    }


def _plot_curves(lab: Lab, cells: int) -> str:
    name, title = f"literal-{cells}-cells.png", "One cell" if cells == 1 else f"{cells} cells"
    labels = "Problems trained on (thousands)", "Validation sum rate (bit/s/Hz)"
    with figure(lab.out / name, *labels, title) as axes:
        for run in (run for run, recipe in LITERAL_RUNS.items() if recipe["cells"] == cells):
            problems, rates = _curve(run)
            axes.plot(problems / 1000, rates, ".-", label=run)
    return name
