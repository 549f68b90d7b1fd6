"""The paper's network with its literal input, trained at the paper's length."""

from pathlib import Path

import numpy as np

from deepfp_jax.algorithms.models import load_model, shipped_name
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.compare import YARDSTICKS, Entry
from deepfp_jax.evaluation.paper import published
from deepfp_jax.evaluation.paper.lab import Lab, Section
from deepfp_jax.evaluation.paper.rate_tables import reaches_paper
from deepfp_jax.system.plotting import figure
from deepfp_jax.training.shipped import LITERAL_RUNS

# The shipped models by their cells, each with its last run. The best comes last.
_MODELS = {
    1: {"deepfp-literal-1-cell": "one-paper-plain", "deepfp-literal-1-cell-long": "one-paper-long"},
    7: {"deepfp-literal-7-cells": "seven-paper-plain"},
}
_MAIN_TABLES = {1: ("II", published.TABLE_II), 7: ("III", published.TABLE_III)}
_CURVES = Path(__file__).parent / "curves"  # Each run's `metrics.csv`.


def features(lab: Lab) -> Section:
    samples = lab.budget.main_samples
    section = Section(
        "The paper's literal input",
        "The paper feeds V and G to its network as they are, and so do the `literal` models. The "
        "default models have our normalised input. The `long` model follows the authors' script: "
        "11 supervised batches of 200, then the plain gradient, and 12 million problems in all. "
        "Its learning rate decays from theirs, which is constant. The 7-cell model starts from "
        "weights for one cell. The curves are stored, since training takes hours. Each has one "
        f"seed, and the 7-cell one dips in its supervised stage. {samples} test problems.",
        [],
    )
    for cells, runs in lab.some(_MODELS.items()):
        names = [*runs, shipped_name("deepfp", cells)]
        entries = [Entry("deepfp", model=load_model(name)) for name in names]
        measured = lab.measure([*entries, *YARDSTICKS], samples, cells=cells)
        number, paper = _MAIN_TABLES[cells]
        rows, fastfp = tables.summarise(measured), measured[len(names)].wsr
        for name, row, item in zip(names, rows, measured, strict=False):
            row["paper_percent_of_fastfp"] = paper["deepfp"][1]
            row["worst_percent_of_fastfp"] = 100 * float((item.wsr / fastfp).min())
            words = "literal" if name in runs else "ours"
            section.data.append({"cells": cells, "input": words, "model": name} | row)
            section.table.append(
                {
                    "Model": f"`{name}`",
                    "Sum rate": tables.cell(row, "sum_rate"),
                    "% FastFP": tables.cell(row, "percent_of_fastfp"),
                    "Paper %": row["paper_percent_of_fastfp"],
                    "Worst draw %": f"{row['worst_percent_of_fastfp']:.1f}",
                }
            )
        best = rows[len(runs) - 1]
        section.claims.append(reaches_paper(f"Table {number}, literal input", [best]))
        section.plots.append(_plot_curves(lab, cells))
    return section


def _curve(run: str) -> tuple[np.ndarray, np.ndarray]:
    """The problems trained on and the validation rate, with the earlier runs of this size."""
    recipe = LITERAL_RUNS[run]
    rows = np.genfromtxt(_CURVES / f"{run}.csv", delimiter=",", names=True)
    problems, rates = rows["step"] * int(recipe["batch_size"]), rows["validation_wsr"]
    earlier = Path(str(recipe.get("init_from", ""))).name
    if not earlier or LITERAL_RUNS[earlier]["cells"] != recipe["cells"]:
        return problems, rates
    before, their_rates = _curve(earlier)
    return np.append(before, before[-1] + problems), np.append(their_rates, rates)


def _plot_curves(lab: Lab, cells: int) -> str:
    name, title = f"literal-{cells}-cells.png", "One cell" if cells == 1 else f"{cells} cells"
    labels = "Problems trained on (millions)", "Validation sum rate (bit/s/Hz)"
    with figure(lab.out / name, *labels, title) as axes:
        for model, run in _MODELS[cells].items():
            problems, rates = _curve(run)
            axes.plot(problems / 1e6, rates, ".-", label=model)
    return name
