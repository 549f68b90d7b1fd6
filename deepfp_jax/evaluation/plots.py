"""Plots of a comparison."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.evaluation.compare import Measured
from deepfp_jax.system.plotting import figure

RATE = "Sum rate (bit/s/Hz)"
_COLOURS = (
    "#0072b2", "#d62728", "#e69f00", "#8c564b", "#bcbd22", "#000000", "#009e73",
    "#17becf", "#e377c2", "#9467bd", "#7f7f7f", "#aec7e8", "#f7b6d2", "#98df8a",
    "#393b79", "#ff7f0e", "#c800c8", "#005a32",
)  # fmt: skip


def colour(method: str) -> str:
    """The same for a method in every plot."""
    return _COLOURS[registry.methods().index(method) % len(_COLOURS)]


def write_all(measured: Sequence[Measured], folder: Path) -> None:
    rate_against_iteration(measured, folder / "rate_vs_iteration.png")
    rate_against_time(measured, folder / "rate_vs_time.png")
    cdf(measured, folder / "cdf.png")
    user_cdf(measured, folder / "user_cdf.png")


def _styled(measured: Sequence[Measured], dashes: bool = False) -> list[tuple[Measured, dict]]:
    """A further model of a method gets a spare colour. `deepfp-plus` would hide WMMSE's outline."""
    keys = [(item.entry.method, item.entry.model_name) for item in measured]
    usual = {colour(method) for method, _ in keys}
    colours: dict[tuple, str] = {}
    spare = itertools.cycle([x for x in _COLOURS[2:] if x not in usual] or _COLOURS)
    for key in dict.fromkeys(keys):
        colours[key] = next(spare) if colour(key[0]) in colours.values() else colour(key[0])
    styles: list[dict] = [{"color": colours[key]} for key in keys]
    for item, style in zip(measured, styles, strict=True):
        style["label"] = item.entry.label
        if dashes:
            style["linestyle"] = "--" if item.entry.method == "deepfp-plus" else "-"
    return list(zip(measured, styles, strict=True))


def rate_against_iteration(measured: Sequence[Measured], path: Path, title: str = "") -> None:
    label = RATE if measured[0].traces_score else "Sum rate on the known channels (bit/s/Hz)"
    with figure(path, "Iteration or layer", label, title) as axes:
        for item, style in _styled(measured):
            if len(item.trace) == 1:
                axes.axhline(item.trace[0], linestyle=":", **style)
            else:
                steps = np.arange(1, len(item.trace))
                axes.plot(steps, item.trace[1:], marker="o", markevery=[-1], **style)
        if max(len(item.trace) for item in measured) > 20:
            axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")


def rate_against_time(measured: Sequence[Measured], path: Path, title: str = "") -> None:
    """Dots are measured. Lines share that time equally among the iterations."""
    best = max(item.score.mean() for item in measured)
    label = RATE if measured[0].traces_score else "Objective on the true channels (bit/s/Hz)"
    with figure(path, "Time per problem (ms)", label, title) as axes:
        for item, style in _styled(measured):
            rates = item.trace[1:] if len(item.trace) > 1 else item.trace
            rates = rates if item.traces_score else item.score.mean(keepdims=True)
            times = 1e3 * item.seconds * np.arange(1, len(rates) + 1) / len(rates)
            axes.plot(times, rates, marker="o", markevery=[-1], **style)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        if best > 0:
            lowest = min(0.85 * best, *(0.97 * item.score.mean() for item in measured))
            axes.set_ylim(lowest, 1.02 * best)


def cdf(measured: Sequence[Measured], path: Path, title: str = "") -> None:
    with figure(path, RATE, "Share of problems", title) as axes:
        for item, style in _styled(measured, dashes=True):
            axes.ecdf(item.wsr, **style)


def user_cdf(measured: Sequence[Measured], path: Path) -> None:
    with figure(path, "User rate (bit/s/Hz)", "Share of users") as axes:
        for item, style in _styled(measured, dashes=True):
            if item.users and item.users.rates.size:
                axes.ecdf(item.users.rates, **style)


def histogram(measured: Sequence[Measured], path: Path, title: str = "") -> None:
    everything = np.concatenate([item.wsr for item in measured])
    edges = np.histogram_bin_edges(everything, int(len(measured[0].wsr) ** 0.5) + 2)
    with figure(path, RATE, "Problems", title) as axes:
        for item, style in _styled(measured, dashes=True):
            axes.hist(item.wsr, edges, histtype="step", linewidth=1.4, **style)
