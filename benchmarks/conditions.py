"""`python -m benchmarks.conditions FILE`: what it costs to ignore each condition.

The yardstick is 100 double-precision WMMSE iterations under that condition.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from benchmarks.problems import sionna_problems
from deepfp_jax.evaluation import tables
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.sources.base import Case, Source
from deepfp_jax.sources.conditioned import Conditioned
from deepfp_jax.sources.options import ConditionOptions
from deepfp_jax.system import plotting, storage, terminal

_SUBCARRIER = 1


@dataclasses.dataclass(frozen=True)
class _Drops(Source):
    whole: dfp.Problem

    def problems(self, split: Split, indices: Sequence[int]) -> dfp.Problem:
        return self.whole


def cases(path: Path) -> Iterator[tuple[str, Case]]:
    band = sionna_problems(path)
    channels = band.channels[:, 0]
    each: dict[str, dict[str, Any]] = {
        f"Subband of {channels.shape[1]}": {"subband": channels.shape[1]},
        "Error of -10 dB": {"csi_error_db": "-10"},
        "Antenna limits": {"antenna_power": str(band.power / band.sizes.tx)},
        "Proportional fairness": {"objective": "proportional-fair"},
    }
    together = {name: value for flags in each.values() for name, value in flags.items()}
    each = {**each, "All four": together, "Own links only": {}}
    for name, flags in each.items():
        part = channels if "subband" in flags else channels[:, _SUBCARRIER]
        drops = _Drops(dfp.Problem(part, band.power, band.noise))
        estimator = Estimator("own-links") if name == "Own links only" else None
        source = Conditioned(drops, ConditionOptions(**flags), estimator, seed=0)
        yield name, source.case("test", range(len(part)))


def ignoring(case: Case) -> np.ndarray:
    """WMMSE for the sum rate on one subcarrier of the estimate, scaled down to any limits."""
    known = case.known
    channels = known.channels[:, _SUBCARRIER] if known.subband else known.channels
    plain = dfp.solve(dfp.Problem(channels, known.power, known.noise), "wmmse", precision="double")
    beams = plain.beamformers[:, None] if known.subband else plain.beamformers
    if known.antenna_power is not None:
        use = (np.square(np.abs(beams)).sum((-3, -1)) / known.antenna_power).max(-1)
        beams = beams / np.sqrt(use.clip(1))[..., None, None, None]
    rates = dfp.rates(case.true, beams)
    return shares.scores(
        case, plain._replace(beamformers=beams, rates=rates, wsr=rates.sum((-2, -1)))
    )


def plot(costs: dict[str, tuple[Any, Any]], path: Path) -> None:
    label = "Objective when the condition is ignored (% of WMMSE that serves it)"
    with plotting.figure(path, label, "") as axes:
        values, errors = zip(*costs.values(), strict=True)
        bars = axes.barh(list(costs), values, xerr=[error or 0 for error in errors], height=0.6)
        axes.bar_label(bars, fmt="%.0f%%", padding=4)
        axes.set_xlim(0, 105)
        axes.invert_yaxis()


def main(file: Path, /, out: Path = Path("results/benchmarks")) -> None:
    """`file` is from `benchmarks.sionna_channels`, with a band of frequencies."""
    storage.prepare_folder(out)
    dfp.use_all_cores()
    costs = {}
    for name, case in cases(file):
        costs[name] = tables.share(ignoring(case), shares.wmmse_from(case, "mrt", 100))
        terminal.show(f"{name}: {tables.with_error(*costs[name], 1)}%")
    plot(costs, out / "ignoring-conditions.png")


if __name__ == "__main__":
    command.run(main)
