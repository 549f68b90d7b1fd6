"""Latency, throughput, time to a rate, training speed and growth, each within one race."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import deepfp_jax as dfp
from benchmarks import numpy_methods, numpy_plus, shares
from benchmarks.problems import paper_problems, paper_source, system_slot
from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.base import Architecture
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.timing import race, seconds
from deepfp_jax.scenarios.band import Band
from deepfp_jax.solving.runtime import placing
from deepfp_jax.sources.base import random_starts
from deepfp_jax.sources.simulated import BandSource
from deepfp_jax.training import step
from deepfp_jax.training.batches import Feed
from deepfp_jax.training.config import TrainConfig, resolve, schedule_of

# Of their matrix products and factorisations on the `paper` problem, in 8 layers.
FLOP = {"deepfp": 178e6, "deepfp-plus": 218e6}
_SIDE = 1024
_SUBBANDS = (4, 16, 64)
GROWTH = {"tx_antennas": (16, 64, 256, 1024), "users": (6, 15, 30), "cells": (7, 19, 57)}


def _against_matmul(problem: dfp.Problem, rounds: int) -> dict[str, Any]:
    """Both learned methods, in one race with JAX's matrix product. NumPy's is for reference."""
    matrix = np.ones((_SIDE, _SIDE), np.float32)
    product = jax.jit(partial(jax.numpy.matmul, precision="highest"))
    on_device = jax.device_put(matrix)

    def numpy_product() -> None:
        import threadpoolctl

        with threadpoolctl.threadpool_limits(jax.local_device_count()):
            np.matmul(matrix, matrix)

    solvers = {name: partial(dfp.solve, problem, name, iterations=8) for name in FLOP}
    times = race({"matmul": partial(product, on_device, on_device), **solvers}, rounds)
    # Apart from the race, because OpenBLAS threads spin on after their work is done.
    numpy_seconds = race({"matmul": numpy_product}, 3)["matmul"]
    rate, count = 2 * _SIDE**3 / times["matmul"], problem.batch_shape[0]
    return {
        "matmul_gflops": rate / 1e9,
        "numpy_matmul_gflops": 2 * _SIDE**3 / numpy_seconds / 1e9,
        "percent_of_matmul": {
            name: 100 * FLOP[name] * count / times[name] / rate for name in solvers
        },
        "ms_per_problem": {name: 1e3 * times[name] / count for name in solvers},
    }


def latency(rounds: int) -> dict[str, Any]:
    return _against_matmul(paper_problems(1), 2 * rounds)


def throughput(rounds: int) -> dict[str, Any]:
    return _against_matmul(paper_problems(64), 2 * rounds)


def against_numpy(rounds: int) -> dict[str, Any]:
    """From the same start, so that the rates show that both do the same work."""
    report: dict[str, Any] = {}
    params = models.shipped_model("deepfp", 7).params
    plus = models.shipped_model("deepfp-plus", 7).params
    versions: dict[str, Callable] = {
        "deepfp": partial(numpy_methods.deepfp, params=params),
        "deepfp-plus": lambda batch, _: numpy_plus.deepfp_plus(batch, plus),
        "fastfp": numpy_methods.fastfp,
        "wmmse": numpy_methods.wmmse,
    }
    for count in (1, 8):
        problem = paper_problems(count)
        start = random_starts(problem, 2, 0, "test", range(count))

        def in_numpy(version: Callable, problem: Any = problem, start: Any = start) -> np.ndarray:
            gain = np.float32(np.sqrt(problem.power / problem.noise))
            batch = numpy_methods.Batch(problem.channels * gain)
            return version(batch, batch.flatten(start / problem.power**0.5).astype(np.complex64))

        for name, version in versions.items():
            options: dict[str, Any] = (
                {"iterations": 8} if name == "deepfp-plus" else {"init": start}
            )
            pair: dict[str, Callable] = {
                "jax": partial(dfp.solve, problem, name, **options),
                "numpy": partial(in_numpy, version),
            }
            times = race(pair, rounds if name.startswith("deepfp") else max(rounds // 2, 1))
            report[f"{name}, batch of {count}"] = {
                "ms_per_problem": 1e3 * times["jax"] / count,
                "times_faster_than_numpy": times["numpy"] / times["jax"],
                "rate_over_numpy": float(pair["jax"]().wsr.mean() / pair["numpy"]().mean()),
            }
    return report


def time_to_rate(rounds: int) -> dict[str, Any]:
    """Each method at the fewest iterations that reach 99% of WMMSE-100, from its default start."""
    problem = paper_problems(24)
    names = ("wmmse", "wmmse-sc", "deepfp-plus", "fastfp", "fastfp-momentum")
    traces = {
        name: np.asarray(dfp.solve(problem, name, trace=True).trace).mean(0) for name in names
    }
    needed = {n: tables.matching_iterations(0.99 * traces["wmmse"][-1], traces[n]) for n in names}
    contenders: dict[str, Callable] = {
        name: partial(dfp.solve, problem, name, iterations=count)
        for name, count in needed.items()
        if count is not None
    }
    for name in ("wmmse", "deepfp-plus"):
        contenders[f"{name}, default"] = partial(dfp.solve, problem, name)
    times = race(contenders, max(rounds // 2, 1))
    one = paper_problems(1)
    alone = race({n: partial(dfp.solve, one, n) for n in ("wmmse", "deepfp-plus")}, rounds)
    return {
        "iterations_to_99_percent": needed,
        "ms_per_problem": {name: 1e3 * value / 24 for name, value in times.items()},
        "plus_times_faster_than_wmmse_100": times["wmmse, default"] / times["deepfp-plus, default"],
        "the_same_for_one_problem": alone["wmmse"] / alone["deepfp-plus"],
    }


def system(rounds: int) -> dict[str, Any]:
    """One slot with estimates and fairness, with all links and with 8, on the true channels."""
    case = system_slot()
    calls = {name: shares.call(case, name) for name in ("deepfp-plus", "wmmse")}
    calls["deepfp-plus, links=8"] = shares.call(case, "deepfp-plus", links=8)
    calls["deepfp-plus, 8 layers, links=8"] = shares.call(
        case, "deepfp-plus", iterations=8, links=8
    )
    scores = {name: shares.scores(case, call()).mean() for name, call in calls.items()}
    times = race(calls, max(rounds // 3, 1), compiled=True)
    return {
        "ms_per_slot": {name: 1e3 * value for name, value in times.items()},
        "percent_of_wmmse": {name: float(100 * x / scores["wmmse"]) for name, x in scores.items()},
    }


def training(rounds: int) -> dict[str, Any]:
    """Gradients of `paper` problems, drawing the channels included."""
    schedule = schedule_of(
        resolve(TrainConfig(batch_size=4 * jax.device_count(), validation_size=2))
    )
    mesh = placing.mesh_of(jax.device_count())

    def one_step(model: models.Model) -> Callable[[], Any]:
        feed = Feed(paper_source(), model, schedule)
        program = step.gradient_program(feed.rollout, mesh)
        return lambda: program(model.params, placing.place(feed.examples(0, False), mesh, True))

    shipped = {name: models.shipped_model(name, 7) for name in ("deepfp", "deepfp-plus")}
    steps = {name: one_step(model) for name, model in shipped.items()}
    times = race(steps, rounds)
    return {"samples_per_second": {name: schedule.batch_size / t for name, t in times.items()}}


def growth(rounds: int) -> dict[str, Any]:
    """Milliseconds for one problem and 8 layers. DeepFP has untrained weights of each size."""
    report: dict[str, Any] = {}
    for axis, values in GROWTH.items():
        contenders: dict[str, Callable] = {}
        for value in values:
            problem = paper_problems(1, **{axis: value})
            shape = Architecture("deepfp", 8, 64, "scaled", 6, problem.sizes.tx, 2)
            model = models.Model(shape, jax.device_get(models.initial_params(shape, 0)))
            solve = partial(dfp.solve, problem, iterations=8, precision="single")
            contenders[f"deepfp {value}"] = partial(solve, "deepfp", model=model)
            contenders[f"deepfp-plus {value}"] = solve
        times = race(contenders, rounds)
        report[axis] = {
            name: {value: 1e3 * times[f"{name} {value}"] for value in values}
            for name in ("deepfp", "deepfp-plus")
        }
    report["time_at_1024_over_256"] = {
        n: t[1024] / t[256] for n, t in report["tx_antennas"].items()
    }
    return report


def subband(rounds: int) -> dict[str, Any]:
    """Time and the compiler's memory for one subband of each length, as multiples of the first."""
    scenario = paper_source(tx_antennas=16).scenario
    report = {}
    for name in ("deepfp-plus", "wmmse"):
        contenders, memories = {}, {}
        for length in _SUBBANDS:
            band = BandSource(scenario, 0, band=Band(length)).problems("test", [0])
            problem = dfp.Problem(band.channels, band.power, band.noise, subband=length)
            solve = partial(dfp.solve, method=name, iterations=8)
            program = jax.jit(solve).lower(problem).compile()
            contenders[str(length)] = partial(program, problem)
            memories[str(length)] = getattr(program.memory_analysis(), "temp_size_in_bytes", np.nan)
        for kind, values in (("time", race(contenders, rounds)), ("memory", memories)):
            report[f"{name} {kind}"] = {n: x / values[str(_SUBBANDS[0])] for n, x in values.items()}
    return report


def compile_time(rounds: int) -> dict[str, Any]:
    """Seconds that a first call takes beyond a later one, with no cache on disk."""
    problem, report = paper_problems(1, tx_antennas=63), {}  # No other section has compiled it.
    for name in ("deepfp", "deepfp-plus", "fastfp", "wmmse"):
        call = partial(dfp.solve, problem, name)
        with mock.patch.dict(os.environ, DEEPFP_CACHE="off"):
            report[name] = seconds(call) - seconds(call)
    return report
