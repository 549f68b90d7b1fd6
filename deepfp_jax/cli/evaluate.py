"""`deepfp evaluate`."""

import dataclasses
import json
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from deepfp_jax.algorithms import registry
from deepfp_jax.cli import method_files
from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.errors import InputError, require_count
from deepfp_jax.sources.options import (
    BandOptions,
    ChannelOptions,
    ConditionOptions,
    EstimateOptions,
    Start,
    given,
)
from deepfp_jax.system import storage, terminal
from deepfp_jax.system.processes import is_main_process
from deepfp_jax.training import run_folder

if TYPE_CHECKING:
    from deepfp_jax.algorithms.models import Model
    from deepfp_jax.evaluation.compare import Entry
    from deepfp_jax.sources.base import Source

_DEFAULT_METHODS = ("deepfp-plus", "deepfp")
_DEFAULT_JOINT_METHODS = ("deepfp-plus", "rzf", "rzf-local", "mrt")
_DEFAULT_SAMPLES = 48


@dataclasses.dataclass(frozen=True)
class Command:
    methods: tuple[str, ...] = dataclasses.field(default=(), metadata={"repeats": True})
    """Names or .py files that define METHOD, each with an optional :ITERATIONS, or all (deepfp-plus
    and deepfp). WMMSE-100 always runs, and FastFP-100 too unless transmission is joint."""
    checkpoint: tuple[Path, ...] | None = dataclasses.field(
        default=None, metadata={"repeats": True}
    )
    """Runs' folders, model files or shipped models' names. Each gets a row, in place of its
    method's shipped model."""
    init: Start | None = None
    """The start of the methods that are not learned, WMMSE-100 and FastFP-100 too (their own)."""
    samples: int | None = None
    """Test problems (48, or all of a file)."""
    seed: int = 0
    """Seeds the test channels and the random starts."""
    held_out: bool = False
    """With --data: only the tenth that training leaves out. Implied if --checkpoint saw it."""
    json: bool = False
    """Print only JSON on standard output."""
    plots: Path | None = None
    """A folder for plots of rate against iteration, rate against time, and the CDFs."""
    channels: ChannelOptions = dataclasses.field(default_factory=ChannelOptions)
    conditions: ConditionOptions = dataclasses.field(default_factory=ConditionOptions)
    band: BandOptions = dataclasses.field(default_factory=BandOptions)
    estimates: EstimateOptions = dataclasses.field(default_factory=EstimateOptions)
    cluster: Cluster = dataclasses.field(default_factory=Cluster)

    def run(self) -> None:
        with self.cluster.joined():
            if self.samples is not None:
                require_count("samples", self.samples)
            if self.plots:
                storage.prepare_folder(self.plots)
            with self.cluster.computing(), method_files.added(name for name, _ in self._named()):
                self._evaluate()

    def _evaluate(self) -> None:
        from deepfp_jax.algorithms.models import load_model
        from deepfp_jax.evaluation import compare, plots, tables
        from deepfp_jax.sources.selection import select

        models = {str(path): load_model(path) for path in self.checkpoint or ()}
        split_file = self.held_out or any(map(self._trained_on_data, models.values()))
        real = (self.conditions, self.band, self.estimates)
        source = select(self.channels, self.seed, split_file, *real)
        conditions = {name: value for part in real for name, value in given(part).items()}
        available = source.available("test")
        samples = min(self.samples or available or _DEFAULT_SAMPLES, available or 2**62)
        first, measured = source.problems("test", [0]), []
        is_joint = first.served_by is not None
        for entry in self._entries(source, models, is_joint):
            with terminal.progress(entry.label) as advance:
                measured.append(compare.measure(entry, source, samples, self.seed, advance))
        rows = tables.summarise(measured)
        if self.json:
            header = {
                "format_version": tables.format_version(bool(conditions), is_joint),
                "samples": samples,
                "seed": self.seed,
            }
            report = header | {"settings": given(self.channels) | conditions, "methods": rows}
            terminal.show(json.dumps(report, indent=2, allow_nan=False))
        else:
            sizes = first.sizes
            network = f"{sizes.cells} cells x {sizes.users} users"
            if is_joint:
                network = (
                    f"{sizes.cells * sizes.users} users served jointly by {first.stations} stations"
                )
            terminal.show(
                f"{samples} test problems: {network}, "
                f"{sizes.tx} x {sizes.rx} antennas\n\n{tables.as_text(rows, conditions, is_joint)}"
            )
        if self.plots and is_main_process():
            plots.write_all(measured, self.plots)
            terminal.say(f"Plots are in {self.plots}")

    def _named(self) -> list[tuple[str, str]]:
        """Each method as typed, and its :ITERATIONS. A path may hold commas and colons itself."""

        def split(word: str) -> tuple[str, str]:
            name, colon, count = word.rpartition(":")
            return (name, colon + count) if colon and not registry.is_file(count) else (word, "")

        words = ([w] if os.path.isfile(split(w)[0]) else w.split(",") for w in self.methods)
        return [split(word) for listed in words for word in listed if word]

    def _trained_on_data(self, model: "Model") -> bool:
        words = shlex.split(model.command)
        return any(path in words for path in self.channels.files())

    def _entries(self, source: "Source", models: dict[str, "Model"], joint: bool) -> list["Entry"]:
        """What was named must fit the problem; a default that does not is left out."""
        from deepfp_jax.evaluation import compare

        named = [method_files.name_of(name) + count for name, count in self._named()]
        usual = _DEFAULT_JOINT_METHODS if joint else _DEFAULT_METHODS
        required = [compare.parse_entry(name) for name in named if name.lower() != "all"]
        optional = registry.methods() if len(required) < len(named) else () if named else usual
        yardsticks = [x for x in compare.YARDSTICKS if x.method == "wmmse" or not joint]
        for method in (registry.canonical(x.architecture.method) for x in models.values()):
            if all(entry.method != method for entry in required):
                required.append(compare.Entry(method))
        entries: dict[str, Entry] = {}
        for entry in [*required, *map(compare.Entry, optional), *yardsticks]:
            try:
                for row in self._rows(entry, models):
                    row = compare.completed(row, source)
                    entries.setdefault(row.label, row)
            except InputError as error:
                if entry in required or entry in yardsticks:
                    raise
                terminal.say(f"Leaving out {entry.method}: {error}")
        return list(entries.values())

    def _rows(self, entry: "Entry", models: dict[str, "Model"]) -> list["Entry"]:
        """One for each of the method's checkpoints."""
        if not registry.lookup(entry.method).learned:
            return [dataclasses.replace(entry, init=self.init)]
        own = {name: x for name, x in models.items() if x.architecture.method == entry.method}
        if not own and ((run := run_folder.usual_for(entry.method)) / run_folder.MODEL).exists():
            terminal.say(f"{run} holds a training run; to score it, add --checkpoint {run}")
        rows = [dataclasses.replace(entry, model=x, model_name=name) for name, x in own.items()]
        return rows or [entry]
