"""`deepfp generate`."""

import dataclasses
from pathlib import Path

from deepfp_jax.files import generated
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.sources.options import (
    BandOptions,
    EstimateOptions,
    JointOptions,
    LevelOptions,
    ScenarioOptions,
)
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    out: Path
    """A .npz, .mat or .h5 file; .h5 may be larger than memory."""
    samples: int = 100
    """Problems to draw."""
    seed: int = 0
    """Seeds the channels."""
    split: Split = "test"
    """Which of the three disjoint sequences to draw from. `evaluate` uses test."""
    simulated: ScenarioOptions = dataclasses.field(default_factory=ScenarioOptions)
    levels: LevelOptions = dataclasses.field(default_factory=LevelOptions)
    joint: JointOptions = dataclasses.field(default_factory=JointOptions)
    band: BandOptions = dataclasses.field(default_factory=BandOptions)
    estimates: EstimateOptions = dataclasses.field(default_factory=EstimateOptions)

    def run(self) -> None:
        scenario = self.simulated.build(self.levels)
        band, estimator = self.band.build(), self.estimates.build()
        rule = self.joint.rule(scenario)
        with terminal.progress("drawing") as advance:
            shape = generated.write(
                self.out,
                scenario,
                self.samples,
                self.seed,
                self.split,
                advance,
                band,
                estimator,
                rule,
            )
        layout = generated.layout_of(bool(band), rule is not None)
        terminal.show(f"Wrote {self.out}: channels {shape}, axes {layout}")
        if estimator:
            terminal.show("To solve from the estimates: --variable estimate --csi-error csi_error")
