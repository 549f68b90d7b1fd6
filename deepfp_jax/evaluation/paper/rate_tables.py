"""Tables II to VIII, with their histograms and CDFs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from deepfp_jax.algorithms.models import Model
from deepfp_jax.evaluation import plots, tables
from deepfp_jax.evaluation.compare import YARDSTICKS, Entry, Measured
from deepfp_jax.evaluation.paper import published
from deepfp_jax.evaluation.paper.lab import Claim, Lab, Section
from deepfp_jax.system.plotting import figure

_FITTED_NOISE = -110.0  # of Table VIII, in the unit of its powers


def table_2(lab: Lab) -> Section:
    section, rows = _main_table(lab, "II: one cell", 1, published.TABLE_II)
    section.claims.append(_beats("IAIDNN", rows["deepfp"], rows["iaidnn"]))
    return section


def table_3(lab: Lab) -> Section:
    section, rows = _main_table(lab, "III: seven cells", 7, published.TABLE_III)
    deepfp, wmmse = rows["deepfp"], rows["wmmse"]
    section.claims += [
        _beats("GCN-WMMSE", deepfp, rows["gcn-wmmse"]),
        _beats("WMMSE-100 on seven cells (the paper's conclusion)", deepfp, wmmse),
    ]
    return section


def table_4(lab: Lab) -> Section:
    section, by_users = _sweep(
        lab,
        "IV: more users, four streams",
        "One DeepFP model, trained for six users and four streams, serves every row.",
        published.TABLE_IV,
        lambda users: {"users": users, "streams": 4},
        _four_stream_model(lab),
        timed=True,
    )
    for users, measured in by_users.items():
        section.plots += _distributions(lab, measured, f"{users}-users", f"{users} users per cell")
    shares = [row["percent_of_fastfp"] for row in section.data if row["method"] == "deepfp"]
    evidence = ", ".join(f"{value:.1f}%" for value in shares)
    widens = len(shares) > 1 and shares == sorted(shares, reverse=True)
    section.claims.append(
        Claim("The gap to FastFP widens at each step up in users", widens, evidence)
    )
    return section


def table_5(lab: Lab) -> Section:
    return _sweep(
        lab,
        "V: fewer streams",
        "The model of Table IV, its input padded with zeros.",
        published.TABLE_V,
        lambda streams: {"streams": streams},
        _four_stream_model(lab),
    )[0]


def table_6(lab: Lab) -> Section:
    return _sweep(
        lab,
        "VI: fewer antennas",
        "The shipped 7-cell model, its input padded with zeros.",
        published.TABLE_VI,
        lambda antennas: {"tx_antennas": antennas},
    )[0]


def table_7(lab: Lab) -> Section:
    def settings(row: tuple[float, float]) -> dict[str, Any]:
        nearest = round(0.3 * row[0] / math.sqrt(3), 4)
        return {"site_distance_km": row[0], "shadowing_db": row[1], "min_distance_km": nearest}

    tuned = lab.train(init_from="shipped", steps=lab.budget.model_steps, **settings((0.8, 8)))
    return _sweep(
        lab,
        "VII: site distance and shadowing",
        "The paper's data for this table differ from Table III's at the same nominal setting, in "
        "a way it does not state. Our reading: no user is nearer than 0.3 cell radii. The shipped "
        "7-cell model is fine-tuned at 0.8 km and 8 dB.",
        published.TABLE_VII,
        settings,
        tuned.model,
        shown=("site_distance_km", "shadowing_db"),
    )[0]


def table_8(lab: Lab) -> Section:
    section, _ = _sweep(
        lab,
        "VIII: Rayleigh fading",
        "**This table cannot be reproduced from what is published.** The paper does not give its "
        "set-up, and the authors' repository has no such experiment. Our reading is one cell of "
        "unit-variance Rayleigh fading with no path loss, in double precision, and the shipped "
        f"one-cell model. The noise, {_FITTED_NOISE:.0f} dB, is **fitted by us** to the paper's "
        "FastFP rate at 0 dB.",
        published.TABLE_VIII,
        _rayleigh_setting,
        shown=("power_dbm",),
        precision="double",
    )
    _add_slopes(lab, section)
    return section


def _add_slopes(lab: Lab, section: Section) -> None:
    """Another noise only shifts FastFP's curve over the SNR, so one curve tries every noise."""
    powers = np.array(list(published.TABLE_VIII))
    theirs = np.array([fastfp for fastfp, _ in published.TABLE_VIII_RATES.values()])
    fitted = powers - _FITTED_NOISE
    snrs = fitted if lab.budget.rows else np.arange(-10.0, fitted[-1] + 41, 10)
    entry, samples = Entry("fastfp", 100, precision="double"), lab.budget.samples
    settings = (_rayleigh_setting(int(snr + _FITTED_NOISE)) for snr in snrs)
    rates = np.array([lab.measure([entry], samples, **x)[0].wsr for x in settings])
    slopes, slope = (
        10 * np.polyfit(powers, x, 1)[0] for x in (rates[np.isin(snrs, fitted)], theirs)
    )
    ours = tables.with_error(slopes.mean(), tables.standard_error(slopes))
    shifts = np.arange(snrs[0], snrs[-1] - powers[-1] + 1)[:, None]
    miss = abs(np.interp(shifts + powers, snrs, rates.mean(1)) - theirs).max(1).min()
    section.method += (
        f"\n\nNo other noise fits either. The paper's FastFP gains {slope:.1f} bits per 10 dB, "
        f"and ours {ours}. A single stream gains log2(10) = 3.32, and FastFP has stalled at "
        "such SNRs. Another noise only shifts the curve below. The best shift still misses "
        f"one of the paper's rates by {miss:.1f} bits."
    )
    text = f"Table VIII: FastFP gains {slope:.1f} bits per 10 dB (to within 10%)"
    section.claims.append(Claim(text, abs(slopes.mean() / slope - 1) < 0.1, f"{ours} bits"))
    section.plots.append(name := "table-8.png")
    with figure(lab.out / name, "Power over noise (dB)", plots.RATE) as axes:
        axes.plot(snrs, rates.mean(1), "o-", c=plots.colour("fastfp"), label="FastFP-100")
        axes.plot(fitted, theirs, "kx--", label="The paper's, at our fitted noise")


def _rayleigh_setting(power_dbm: float) -> dict[str, Any]:
    flat = {"path_loss_db": 0.0, "path_loss_slope_db": 0.0, "shadowing_db": 0.0}
    cell = {"cells": 1, "fading": "rayleigh", "noise_dbm": _FITTED_NOISE}
    return {"power_dbm": power_dbm} | cell | flat


def _four_stream_model(lab: Lab) -> Model:
    return lab.train(streams=4, steps=lab.budget.model_steps, stage="unsupervised").model


def _main_table(lab: Lab, title: str, cells: int, paper: dict) -> tuple[Section, dict[str, Any]]:
    entries = [*(Entry(name) for name in paper if name != "fastfp"), *YARDSTICKS]
    samples = lab.budget.main_samples
    measured = lab.measure([*entries, Entry("deepfp-plus")], samples, timed=True, cells=cells)
    rows = {row["method"]: row for row in tables.summarise(measured)}
    for name, (rate, percent) in paper.items():
        rows[name] |= {"paper_sum_rate": rate, "paper_percent_of_fastfp": percent}
    table = [
        {
            "Method": item.entry.label,
            "Sum rate": tables.cell(row, "sum_rate"),
            "Paper": row.get("paper_sum_rate", ""),
            "% FastFP": tables.cell(row, "percent_of_fastfp"),
            "Paper %": row.get("paper_percent_of_fastfp", ""),
            "% WMMSE": tables.cell(row, "percent_of_wmmse"),
            "Time %": f"{_time_share(row, rows['fastfp']):.1f}",
            "FastFP iterations": tables.match_cell(row),
        }
        for item, row in zip(measured, rows.values(), strict=True)
    ]
    section = Section(
        f"Table {title}", f"{samples} test problems, shipped models.", list(rows.values()), table
    )
    section.plots = _distributions(lab, measured, f"{cells}-cells", f"Table {title}")
    time = _time_share(rows["deepfp"], rows["fastfp"])
    limit, where = published.TIME_PERCENT[cells], f"Table {title.partition(':')[0]}"
    section.claims = [
        reaches_paper(where, [rows["deepfp"]]),
        Claim(f"{where}: DeepFP takes {limit}% of FastFP's time", time <= limit, f"{time:.1f}%"),
    ]
    return section, rows


def _sweep(
    lab: Lab,
    title: str,
    method: str,
    paper: dict,
    settings: Callable[[Any], dict[str, Any]],
    model: Model | None = None,
    shown: tuple[str, ...] = (),
    timed: bool = False,
    precision: str | None = None,
) -> tuple[Section, dict[Any, list[Measured]]]:
    section = Section(f"Table {title}", f"{method} {lab.budget.samples} test problems a row.", [])
    entries = [Entry("deepfp", model=model), *YARDSTICKS, Entry("deepfp-plus")]
    entries = [dataclasses.replace(entry, precision=precision) for entry in entries]
    by_row = {}
    for key in lab.some(paper):
        values, (rate, percent) = settings(key), paper[key]
        by_row[key] = lab.measure(entries, lab.budget.samples, timed, **values)
        deepfp, fastfp, wmmse, plus = rows = tables.summarise(by_row[key])
        deepfp |= {"paper_sum_rate": rate, "paper_percent_of_fastfp": percent}
        section.data += [values | row for row in rows]
        section.table.append(
            {name.replace("_", " "): values[name] for name in shown or list(values)[:1]}
            | {
                "DeepFP": tables.cell(deepfp, "sum_rate", 1),
                "Paper": f"{rate:.1f}",
                "% FastFP": tables.cell(deepfp, "percent_of_fastfp", 1),
                "Paper %": f"{percent:.1f}",
                "FastFP iterations": tables.match_cell(deepfp),
                "FastFP-100": tables.cell(fastfp, "sum_rate", 1),
                "WMMSE-100": tables.cell(wmmse, "sum_rate", 1),
                "deepfp-plus": tables.cell(plus, "sum_rate", 1),
            }
            | ({"DeepFP's time %": f"{_time_share(deepfp, fastfp):.1f}"} if timed else {})
        )
    ours = [row for row in section.data if row["method"] == "deepfp"]
    section.claims.append(reaches_paper(f"Table {title.partition(':')[0]}", ours))
    return section, by_row


def _time_share(row: dict[str, Any], fastfp: dict[str, Any]) -> float:
    return 100 * row["ms_per_problem"] / fastfp["ms_per_problem"]


def _distributions(lab: Lab, measured: list[Measured], name: str, title: str) -> list[str]:
    names = [f"histogram-{name}.png", f"cdf-{name}.png"]
    plots.histogram(measured, lab.out / names[0], title)
    plots.cdf(measured, lab.out / names[1], title)
    return names


def reaches_paper(where: str, rows: list[dict[str, Any]]) -> Claim:
    margins = [row["percent_of_fastfp"] - row["paper_percent_of_fastfp"] for row in rows]
    reached = sum(margin >= 0 for margin in margins)
    return Claim(
        f"{where}: DeepFP reaches the paper's share of FastFP-100",
        reached == len(rows),
        f"{reached} of {len(rows)} rows; least margin {min(margins):+.1f} points",
    )


def _beats(rival: str, deepfp: dict[str, Any], other: dict[str, Any]) -> Claim:
    ours, theirs = (tables.cell(row, "percent_of_fastfp") for row in (deepfp, other))
    return Claim(
        f"DeepFP gives a higher rate than {rival}",
        deepfp["sum_rate"] > other["sum_rate"],
        f"{ours} against {theirs}% of FastFP-100",
    )
