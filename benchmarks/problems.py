"""The paper's test problems, which most benchmarks use."""

import dataclasses
from typing import Any

import deepfp_jax as dfp
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource


def paper_source(**changes: Any) -> ScenarioSource:
    return ScenarioSource(dataclasses.replace(PRESETS["paper"], **changes), seed=0)


def paper_problems(count: int, **changes: Any) -> dfp.Problem:
    return paper_source(**changes).problems("test", range(count))
