"""`python -m benchmarks.quality`: `deepfp-plus` as a share of WMMSE-100 in double precision."""

import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from benchmarks.problems import SIONNA_FILE, paper_source
from deepfp_jax.evaluation import compare, tables
from deepfp_jax.evaluation.compare import Entry
from deepfp_jax.evaluation.timing import race
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.file_source import FileSource
from deepfp_jax.sources.simulated import ScenarioSource
from deepfp_jax.system import machine, storage, terminal

_PROBE_ITERATIONS = 24


class SpreadWeights(ScenarioSource):
    """Weights log-uniform over 100:1."""

    def problems(self, split: Split, indices: Sequence[int]) -> dfp.Problem:
        plain = super().problems(split, indices)
        draws = [generator(self.seed, split, i, 99).random(plain.sizes[:2]) for i in indices]
        return dfp.Problem(plain.channels, plain.power, plain.noise, 100 ** -np.stack(draws))


def settings(samples: int, files: Sequence[Path]) -> Iterator[tuple[str, Source, int]]:
    few = max(samples // 8, 2)
    yield "`paper`", paper_source(), samples
    yield "`paper-text`", ScenarioSource(PRESETS["paper-text"], seed=0), samples
    yield "weights over 100:1", SpreadWeights(PRESETS["paper"], seed=0), few
    yield "1 cell", paper_source(cells=1), samples
    yield "19 cells", paper_source(cells=19), max(few // 2, 2)
    for antennas in (16, 256):
        yield f"N_t = {antennas}", paper_source(tx_antennas=antennas), few
    for streams in (1, 4):
        yield f"d = {streams}", dataclasses.replace(paper_source(), streams=streams), few
    for path in files:
        file = ChannelFile(path, **SIONNA_FILE)
        yield path.stem, FileSource(file, None, divided=False), file.layout.problems


def measure(name: str, source: Source, samples: int) -> dict[str, Any]:
    plus, base = Entry("deepfp-plus"), Entry("wmmse-sc", _PROBE_ITERATIONS)
    reference = compare.measure(Entry("wmmse", precision="double"), source, samples, 0, timed=False)
    ours = compare.measure(plus, source, samples, 0, timed=False)
    some = range(min(samples, 12))
    times = race({e.method: compare.prepare(e, source, some, 0) for e in (plus, base)}, rounds=3)
    # Rounded up, and with its best iterate taken, to favour the baseline.
    equal_time = int(np.ceil(_PROBE_ITERATIONS * times["deepfp-plus"] / times["wmmse-sc"]))
    traces = np.asarray(compare.prepare(base, source, range(samples), 0)().trace)
    row: dict[str, Any] = {"setting": name, "samples": samples, "wmmse": reference.wsr.mean()}
    for label, wsr in (("plus", ours.wsr), ("sc", traces[:, : equal_time + 1].max(1))):
        row[label], row[f"{label}_se"] = tables.share(wsr, reference.wsr)
        row[f"{label}_p5"] = float(np.percentile(100 * wsr / reference.wsr, 5))
    matched = tables.matching_iterations(ours.wsr.mean(), reference.trace)
    return row | {"sc_iterations": equal_time, "wmmse_iterations": matched}


def as_table(rows: list[dict[str, Any]]) -> str:
    return tables.markdown(
        [
            {
                "Channels": row["setting"],
                "Draws": row["samples"],
                "deepfp-plus %": tables.cell(row, "plus"),
                "5th pct.": f"{row['plus_p5']:.1f}",
                "wmmse-sc % (iterations)": f"{tables.cell(row, 'sc')} ({row['sc_iterations']})",
                "its 5th pct.": f"{row['sc_p5']:.1f}",
                "WMMSE iterations": row["wmmse_iterations"] or ">100",
            }
            for row in rows
        ]
    )


def main(
    files: tuple[Path, ...] = (), /, out: Path = Path("results/benchmarks"), samples: int = 200
) -> None:
    """Adds a row for each Sionna file: users in blocks, 43 dBm, noise -94 dBm."""
    storage.prepare_folder(out)
    dfp.use_all_cores()
    rows = []
    for setting in settings(samples, files):
        rows.append(measure(*setting))
        terminal.say(json.dumps(rows[-1]))
        report = {"format_version": 1, "machine": machine.describe(), "rows": rows}
        storage.write_text(out / "quality.json", json.dumps(report, indent=2) + "\n")
    terminal.show(as_table(rows))


if __name__ == "__main__":
    command.run(main)
