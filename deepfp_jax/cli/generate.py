"""`deepfp generate`."""

import dataclasses
from pathlib import Path

from deepfp_jax.files import generated
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.sources.options import LevelOptions, ScenarioOptions
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    out: Path
    """A .npz, .mat or .h5 file; .h5 may be larger than memory."""
    samples: int = 100
    """Problems to draw."""
    seed: int = 0
    split: Split = "test"
    """Which of the three disjoint sequences to draw from. `evaluate` uses test."""
    simulated: ScenarioOptions = dataclasses.field(default_factory=ScenarioOptions)
    levels: LevelOptions = dataclasses.field(default_factory=LevelOptions)

    def run(self) -> None:
        scenario = self.simulated.build(self.levels)
        with terminal.progress("drawing") as advance:
            shape = generated.write(
                self.out, scenario, self.samples, self.seed, self.split, advance
            )
        terminal.show(f"Wrote {self.out}: channels {shape}, axes batch cell user bs rx tx")
