"""The test problems that benchmarks share."""

import dataclasses
from pathlib import Path
from typing import Any

import deepfp_jax as dfp
from deepfp_jax.inputs import units
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.base import Case
from deepfp_jax.sources.conditioned import Conditioned
from deepfp_jax.sources.options import ConditionOptions
from deepfp_jax.sources.simulated import BandSource, ScenarioSource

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


def system_slot() -> Case:
    """21 sectors of 10 users on 13 subbands, with estimates and fairness."""
    sizes: dict[str, Any] = {"cells": 21, "users": 10, "tx_antennas": 32, "rx_antennas": 2}
    band = BandSource(dataclasses.replace(PRESETS["paper-text"], **sizes), 0, band=Band(52))
    options = ConditionOptions(subband=4, csi_error_db="-10", objective="proportional-fair")
    return Conditioned(band, options, None, seed=0).case("test", [0])
