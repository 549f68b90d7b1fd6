"""What the experiments work with: a budget, and measurements and training runs cached on disk."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.algorithms import models, registry
from deepfp_jax.evaluation import compare
from deepfp_jax.evaluation.compare import Entry, Measured
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.options import ChannelOptions, given, with_values
from deepfp_jax.sources.selection import select
from deepfp_jax.system import storage, terminal
from deepfp_jax.training.config import TrainConfig, resolve
from deepfp_jax.training.loop import Outcome, train

CACHE_VERSION = 1
SEED = 0


@dataclasses.dataclass(frozen=True)
class Budget:
    name: str
    main_samples: int  # Tables II and III
    samples: int  # every other row and figure
    model_steps: int | None  # models for the tables; None is the default of `deepfp train`
    study_steps: int  # each run of the studies of training
    study_cells: int
    batch_size: int
    rows: int | None = None  # of each table or sweep


BUDGETS = {
    "quick": Budget("quick", 4, 4, 10, 20, study_cells=1, batch_size=8, rows=1),
    "default": Budget("default", 1000, 24, 400, 400, study_cells=1, batch_size=8),
    "full": Budget("full", 10_000, 10_000, None, 1600, study_cells=7, batch_size=200),
}


class Claim(NamedTuple):
    text: str
    held: bool
    evidence: str


@dataclasses.dataclass
class Section:
    """One experiment's part of the report. `data` goes to its CSV file."""

    title: str
    method: str
    data: list[dict[str, Any]]
    table: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    plots: list[str] = dataclasses.field(default_factory=list)
    claims: list[Claim] = dataclasses.field(default_factory=list)


class Lab:
    """`settings` are flags of `deepfp train` or of a scenario, as keywords."""

    def __init__(self, budget: Budget, out: Path, cache: Path) -> None:
        self.budget, self.out, self.cache = budget, out, cache

    def some(self, rows: Iterable[Any]) -> list[Any]:
        return list(rows)[: self.budget.rows]

    def source(self, **settings: Any) -> Source:
        return select(with_values(ChannelOptions(), settings), SEED, split_file=False)

    def train(self, **settings: Any) -> Outcome:
        settings = {"batch_size": self.budget.batch_size} | settings
        config = resolve(with_values(TrainConfig(), settings))
        with terminal.progress("training") as advance:
            return train(
                config,
                self.run_folder(config),
                resume=True,
                observe=lambda done, total, _, compiled: advance(done, total, "", compiled),
            )

    def run_folder(self, config: TrainConfig) -> Path:
        shipped = models.shipped_model("deepfp", 7).params if config.init_from else None
        return self.cache / f"run-{_digest(given(config), shipped)}"

    def measure(
        self, entries: Sequence[Entry], samples: int, timed: bool = False, **settings: Any
    ) -> list[Measured]:
        source = self.source(**settings)
        return [self._cached(compare.completed(e, source), source, samples, timed) for e in entries]

    def _cached(self, entry: Entry, source: Source, samples: int, timed: bool) -> Measured:
        model, problem = entry.model, source.problems("test", [0])
        if model is None and registry.lookup(entry.method).learned:
            model = models.shipped_model(entry.method, problem.sizes.cells)
        key = [
            CACHE_VERSION,
            repr(source),
            entry.label,
            entry.start,
            entry.precision,
            samples,
            timed,
        ]
        path = self.cache / f"rates-{_digest(key, model and model.params)}.npz"
        if not path.exists():
            with terminal.progress(entry.label) as advance:
                _, wsr, trace, seconds, *_ = compare.measure(
                    entry, source, samples, SEED, advance, timed
                )
            arrays = {"wsr": wsr, "trace": trace, "seconds": seconds}
            storage.write_arrays(path, arrays | {"format_version": CACHE_VERSION})
        with storage.read_arrays(path, "cached rates") as stored:
            return Measured(entry, stored["wsr"], stored["trace"], float(stored["seconds"]))


def _digest(settings: Any, params: Any) -> str:
    """Names a cached part by all that it depends on, so that new weights are never missed."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for leaf in jax.tree.leaves(params):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]
