"""What `design` reaches in its tutorials, and what the gradient of `optimum` costs."""

import importlib.util
import itertools
import json
import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import deepfp_jax as dfp
from benchmarks.envelope import OBJECTIVES
from benchmarks.problems import paper_problems
from deepfp_jax.evaluation.tables import standard_error
from deepfp_jax.evaluation.timing import race
from deepfp_jax.scenarios.draws import complex_normal
from deepfp_jax.solving import pipeline
from deepfp_jax.solving.api import prepare_optimum

_EXAMPLES = Path(__file__).parent.parent / "examples"
_FIRST_CALL = """
import sys, deepfp_jax as dfp
from benchmarks import design
from deepfp_jax.evaluation.timing import seconds
dfp.use_all_cores()
print(seconds(design.calls(design.CASES[sys.argv[1]]())[sys.argv[2]]))
"""
_BACKWARD = """
import json, time, torch, deepfp_jax.torch as dft
def seconds(draws):
    H = torch.randn(draws, 4, 8, dtype=torch.complex64, requires_grad=True)
    loss, begin = dft.precode(H, 10.0, 1.0).rates.sum(), time.perf_counter()
    loss.backward()
    return time.perf_counter() - begin
print(json.dumps({"first_s": seconds(16), "again_s": seconds(16), "other_length_s": seconds(11)}))
"""


def _rayleigh(count: int, cells: int = 1, rx: int = 1, tx: int = 4) -> dfp.Problem:
    channels = complex_normal(np.random.default_rng(0), (count, cells, 4, cells, rx, tx))
    gains = np.where(np.eye(cells), 1, 0.3)[:, None, :, None, None]
    return dfp.Problem((channels * gains).astype(np.complex64), 10.0, 1.0)


CASES = {
    "paper, one": partial(paper_problems, 1),
    "paper, 64": partial(paper_problems, 64),
    "4 x 4, 64": partial(_rayleigh, 64),
}
_FOR_ERRORS = {"4 users, 4 antennas": {}, "3 cells, 16 x 2": {"cells": 3, "rx": 2, "tx": 16}}


def surface(rounds: int) -> dict[str, Any]:
    """Sum rates over all powers, and those of `design` over the alternating optimiser's."""
    report = {}
    for title, rates in _tutorial("surface.py").items():
        ours, theirs = rates["design"], rates["Alternating optimiser"]
        report[title] = {name: _summary(x.mean(0)) for name, x in rates.items()}
        report[title]["ratio"] = _summary(ours.mean(0) / theirs.mean(0))
        report[title]["ratio by power"] = (ours.mean(1) / theirs.mean(1)).round(4).tolist()
    return report


def hybrid(rounds: int) -> dict[str, Any]:
    """Percent of the digital rate with 4 chains."""
    return {
        title: {name: _summary(x[0]) for name, x in shares.items()}
        for title, shares in _tutorial("hybrid.py").items()
    }


def calls(problem: dfp.Problem) -> dict[str, Any]:
    def value(channels: jax.Array) -> Any:
        return dfp.optimum(dfp.Problem(channels, problem.power, problem.noise)).sum()

    channels = np.asarray(problem.channels, np.complex64)
    return {
        "solve": lambda: dfp.solve(dfp.Problem(channels, problem.power, problem.noise)),
        "gradient": partial(jax.value_and_grad(value), jax.device_put(channels)),
    }


def gradient(rounds: int) -> dict[str, Any]:
    """The value and gradient of `optimum` over a solve, and the PyTorch calls over JAX's."""
    report: dict[str, Any] = {}
    for name, make in CASES.items():
        contenders = calls(problem := make())
        if importlib.util.find_spec("torch"):
            contenders |= _torch_calls(problem)
        times = race(contenders, rounds)
        first = {x: float(_without_cache(_FIRST_CALL, name, x)) for x in ("solve", "gradient")}
        report[name] = {
            "solve_ms": 1e3 * times["solve"],
            "warm": times["gradient"] / times["solve"],
            "first_solve_s": first["solve"],
            "first": first["gradient"] / first["solve"],
        } | {x: times[x] / times[x.split()[1]] for x in times if x.startswith("torch")}
    return report


def backward(rounds: int) -> dict[str, Any]:
    """PyTorch's backward pass through `precode`, in a new process with no cache."""
    if not importlib.util.find_spec("torch"):
        return {"skipped": "PyTorch is not installed"}
    return json.loads(_without_cache(_BACKWARD))


def gradient_error(rounds: int) -> dict[str, Any]:
    """The default's gradient in the channels, against that of going on until convergence.

    The figures are the median and the worst of 32 draws, in percent.
    """
    report = {}
    for name, sizes in _FOR_ERRORS.items():
        channels = _rayleigh(32, **sizes).channels
        for objective, snr_db in itertools.product(OBJECTIVES, (0, 20, 40, 60)):
            options: dict[str, Any] = {"power": 10 ** (snr_db / 10), "objective": objective}
            with warnings.catch_warnings(action="ignore"):  # Not every draw converges.
                ours = _slopes(channels, **options)
            problem = dfp.Problem(channels, options["power"], 1.0)
            start = prepare_optimum(problem, objective=objective)
            options |= {"init": pipeline.solve(start).beamformers, "precision": "double"}
            with warnings.catch_warnings(action="ignore"):  # Few draws meet so small a tol.
                exact = _slopes(channels, **options, method="duality", iterations=300, tol=1e-7)
            error = 100 * np.linalg.norm(ours - exact, axis=1) / np.linalg.norm(exact, axis=1)
            report[f"{name}, {objective}, {snr_db} dB"] = (
                np.quantile(error, [0.5, 1]).round(1).tolist()
            )
    return report


def _slopes(channels: Any, power: float, **options: Any) -> np.ndarray:
    def value(channels: jax.Array) -> Any:
        return dfp.optimum(dfp.Problem(channels, power, 1.0), **options).sum()

    return np.asarray(jax.grad(value)(channels)).reshape(len(channels), -1)


def _torch_calls(problem: dfp.Problem) -> dict[str, Any]:
    import torch

    import deepfp_jax.torch as dft

    channels = torch.tensor(problem.channels, dtype=torch.complex64, requires_grad=True)
    make = partial(dft.Problem, channels, problem.power, problem.noise)
    return {
        "torch solve": lambda: dft.solve(make()),
        "torch gradient": lambda: torch.autograd.grad(dft.optimum(make()).sum(), channels),
    }


def _without_cache(code: str, *arguments: str) -> bytes:
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.check_output(command, env=os.environ | {"DEEPFP_CACHE": "off"})


def _tutorial(name: str) -> dict[str, Any]:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("sys.argv", [name, "64", f"{folder}/plot.png"]),
    ):
        return runpy.run_path(str(_EXAMPLES / name))["results"]


def _summary(values: np.ndarray) -> dict[str, float]:
    found: dict[str, Any] = {"mean": values.mean(), "error": standard_error(values)}
    found |= {"least": values.min(), "most": values.max()}
    return {name: round(float(x), 4) for name, x in found.items()}
