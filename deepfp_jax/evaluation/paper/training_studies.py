"""The figures on training: learning rate, batch size, strategy and depth."""

from typing import Any

from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.compare import Entry
from deepfp_jax.evaluation.paper.lab import Claim, Lab, Section
from deepfp_jax.evaluation.plots import RATE, colour
from deepfp_jax.system.plotting import figure
from deepfp_jax.training.loop import Outcome


def learning_rate(lab: Lab) -> Section:
    return _curves(lab, "learning_rate", lab.some((0.005, 0.0005, 0.05)), "step")[0]


def batch_size(lab: Lab) -> Section:
    usual = lab.budget.batch_size
    return _curves(lab, "batch_size", lab.some((usual, usual // 4, usual * 4)), "seconds")[0]


def strategies(lab: Lab) -> Section:
    section, best = _curves(lab, "stage", ["supervised", "unsupervised", "hybrid"], "seconds")
    section.method += " The time includes making the labels."
    evidence = ", ".join(f"{stage} {rate:.3f}" for stage, rate in best.items()) + "; one seed"
    wins = best["hybrid"] > 1.001 * max(best["supervised"], best["unsupervised"])
    section.claims = [Claim("Hybrid training beats both stages alone (by 0.1%)", wins, evidence)]
    return section


def layers(lab: Lab) -> Section:
    depths = sorted(lab.some((8, 2, 4, 12)))
    learned = [Entry("deepfp", model=_study(lab, layers=depth).model) for depth in depths]
    plain = [Entry("fastfp"), Entry("fastfp-momentum"), Entry("fastfp", bound="frobenius")]
    measured = lab.measure(learned + plain, lab.budget.main_samples, cells=lab.budget.study_cells)
    deep, rivals = measured[: len(depths)], measured[len(depths) :]
    names = ("fastfp", "fastfp-momentum", "fastfp, Frobenius bound")
    shown = range(1, 31)
    with figure(lab.out / "layers.png", "Iterations or layers", RATE) as axes:
        axes.plot(depths, [m.wsr.mean() for m in deep], "o-", label="deepfp", c=colour("deepfp"))
        for name, item in zip(names, rivals, strict=True):
            style = {"c": colour(item.entry.method), "ls": "--" if item.entry.bound else "-"}
            axes.plot(shown, item.trace[shown], label=name, **style)
    data = [
        {"layers": depth, "deepfp": item.wsr.mean(), "deepfp_se": tables.standard_error(item.wsr)}
        | {name: rival.trace[depth] for name, rival in zip(names, rivals, strict=True)}
        for depth, item in zip(depths, deep, strict=True)
    ]
    ahead = sum(row["deepfp"] > max(row[name] for name in names) for row in data)
    claim = Claim(
        "DeepFP beats FastFP and its momentum form at equal depth",
        ahead == len(data),
        f"at {ahead} of {len(data)} depths",
    )
    method = f"One model per depth. {_setting(lab)} {lab.budget.main_samples} test problems."
    return Section("Rate against layers", method, data, plots=["layers.png"], claims=[claim])


def _study(lab: Lab, **settings: Any) -> Outcome:
    return lab.train(cells=lab.budget.study_cells, steps=lab.budget.study_steps, **settings)


def _setting(lab: Lab) -> str:
    cells = "One cell" if lab.budget.study_cells == 1 else f"{lab.budget.study_cells} cells"
    return f"{cells}, {lab.budget.study_steps} steps a run, one seed."


def _curves(lab: Lab, flag: str, values: list[Any], against: str) -> tuple[Section, dict]:
    words, name = flag.replace("_", " "), f"{flag.replace('_', '-')}.png"
    runs = {value: _study(lab, **{flag: value}).rows for value in sorted(values)}
    best = {value: max(row.validation_wsr for row in rows) for value, rows in runs.items()}
    x_label = {"step": "Step", "seconds": "Training time (s)"}[against]
    with figure(lab.out / name, x_label, "Validation sum rate (bit/s/Hz)") as axes:
        for value, rows in runs.items():
            along = [getattr(row, against) for row in rows]
            axes.plot(along, [row.validation_wsr for row in rows], ".-", label=f"{words} {value}")
    data = [{flag: value} | row._asdict() for value, rows in runs.items() for row in rows]
    return Section(f"Training: {words}", _setting(lab), data, plots=[name]), best
