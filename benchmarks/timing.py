"""Interleaved timing, so that a machine's slow moments hit all contenders alike."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import deepfp_jax as dfp
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource

# Long enough for threads to spread over the cores again after a single-threaded contender.
_SECONDS_PER_TURN = 0.4


def paper_source(**changes: Any) -> ScenarioSource:
    return ScenarioSource(dataclasses.replace(PRESETS["paper"], **changes), seed=0)


def paper_problems(count: int, **changes: Any) -> dfp.Problem:
    return paper_source(**changes).problems("test", range(count))


def seconds(call: Callable[[], Any]) -> float:
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begin


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median seconds of each. Every one runs once beforehand, to compile."""
    for call in contenders.values():
        seconds(call)
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            turn = [seconds(call)]
            while sum(turn) < _SECONDS_PER_TURN:
                turn.append(seconds(call))
            times[name].append(float(np.median(turn)))
    return {name: float(np.median(values)) for name, values in times.items()}
