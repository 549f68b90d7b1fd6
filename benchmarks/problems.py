"""The test problems that benchmarks share."""

import dataclasses
from pathlib import Path
from typing import Any

import deepfp_jax as dfp
from deepfp_jax.inputs import units
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource

SIONNA_FILE: dict[str, Any] = {
    "layout": "sionna",
    "serving": "blocks",
    "power": units.linear(43, "dbm"),
    "noise": units.linear(-94, "dbm"),
}


def sionna_problems(path: Path) -> dfp.Problem:
    """Leading axes are drop, time and frequency."""
    return dfp.load_channels(path, **SIONNA_FILE).problem


def paper_source(**changes: Any) -> ScenarioSource:
    return ScenarioSource(dataclasses.replace(PRESETS["paper"], **changes), seed=0)


def paper_problems(count: int, **changes: Any) -> dfp.Problem:
    return paper_source(**changes).problems("test", range(count))
