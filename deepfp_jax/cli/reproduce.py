"""`deepfp reproduce`."""

import dataclasses
from pathlib import Path

from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.cli.flags import Positional
from deepfp_jax.errors import InputError
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    names: Positional[tuple[str, ...]] = ()
    """table-2 to table-8, features, direction, learning-rate, batch-size, strategies,
    layers, surrogate, lambda, fastfp-dnn, users (all of them)."""
    quick: bool = False
    """A smoke run of a few minutes."""
    full: bool = False
    """The paper's 10,000 test problems and batches of 200. It takes days on a small CPU."""
    out: Path | None = None
    """The folder of the report, CSV files and plots (results/paper-BUDGET)."""
    cache: Path | None = None
    """The folder of finished parts, from which a killed run resumes (OUT/cache)."""

    def run(self) -> None:
        if self.quick and self.full:
            raise InputError("--quick and --full contradict each other; keep one")
        with Cluster().computing(trains=True):
            self._reproduce()

    def _reproduce(self) -> None:
        from deepfp_jax.evaluation.paper.lab import BUDGETS
        from deepfp_jax.evaluation.paper.report import reproduce

        budget = BUDGETS["quick" if self.quick else "full" if self.full else "default"]
        out = self.out or Path("results") / f"paper-{budget.name}"
        terminal.show(f"Wrote {reproduce(self.names, budget, out, self.cache or out / 'cache')}")
