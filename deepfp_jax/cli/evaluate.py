"""`deepfp evaluate`."""

import dataclasses
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from deepfp_jax.algorithms import registry
from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.errors import InputError, require_count
from deepfp_jax.sources.options import (
    BandOptions,
    ChannelOptions,
    ConditionOptions,
    EstimateOptions,
    given,
)
from deepfp_jax.system import storage, terminal
from deepfp_jax.system.processes import is_main_process

if TYPE_CHECKING:
    from deepfp_jax.algorithms.models import Model
    from deepfp_jax.evaluation.compare import Entry
    from deepfp_jax.sources.base import Source

_DEFAULT_METHODS = ("deepfp-plus", "deepfp")
_DEFAULT_JOINT_METHODS = ("deepfp-plus", "rzf", "rzf-local", "mrt")
_DEFAULT_SAMPLES = 48


@dataclasses.dataclass(frozen=True)
class Command:
    methods: tuple[str, ...] = ()
    """Names, each with an optional :ITERATIONS, or all (deepfp-plus and deepfp). WMMSE-100 always
    runs, and FastFP-100 too unless transmission is joint."""
    checkpoint: Path | None = None
    """A run's folder, a model file or a shipped model's name, in place of its method's default."""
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
            with self.cluster.computing():
                self._evaluate()

    def _evaluate(self) -> None:
        from deepfp_jax.algorithms.models import load_model
        from deepfp_jax.evaluation import compare, plots, tables
        from deepfp_jax.sources.selection import select

        model = load_model(self.checkpoint) if self.checkpoint else None
        split_file = self.held_out or self._trained_on_data(model)
        real = (self.conditions, self.band, self.estimates)
        source = select(self.channels, self.seed, split_file, *real)
        conditions = {name: value for part in real for name, value in given(part).items()}
        available = source.available("test")
        samples = min(self.samples or available or _DEFAULT_SAMPLES, available or 2**62)
        first, measured = source.problems("test", [0]), []
        is_joint = first.served_by is not None
        for entry in self._entries(source, model, is_joint):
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

    def _trained_on_data(self, model: "Model | None") -> bool:
        words = shlex.split(model.command) if model else []
        return any(path in words for path in self.channels.files())

    def _entries(self, source: "Source", model: "Model | None", is_joint: bool) -> list["Entry"]:
        """What was named must fit the problem; a default that does not is left out."""
        from deepfp_jax.evaluation import compare

        named = [name.lower() for word in self.methods for name in word.split(",") if name]
        usual = _DEFAULT_JOINT_METHODS if is_joint else _DEFAULT_METHODS
        optional = registry.methods() if "all" in named else () if named else usual
        yardsticks = [x for x in compare.YARDSTICKS if x.method == "wmmse" or not is_joint]
        required = [compare.parse_entry(name) for name in named if name != "all"]
        if model and all(entry.method != model.architecture.method for entry in required):
            required.append(compare.Entry(model.architecture.method))
        entries: dict[str, Entry] = {}
        for entry in [*required, *map(compare.Entry, optional), *yardsticks]:
            must_fit = entry in required or entry in yardsticks
            if model and entry.method == model.architecture.method:
                entry = dataclasses.replace(entry, model=model)
            try:
                entry = compare.completed(entry, source)
            except InputError as error:
                if must_fit:
                    raise
                terminal.say(f"Leaving out {entry.method}: {error}")
            else:
                entries.setdefault(entry.label, entry)
        return list(entries.values())
