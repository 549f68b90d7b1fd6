"""What `links` costs in rate and saves in time, and how `from_links` grows with the cells."""

import dataclasses
import importlib.util
import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

import deepfp_jax as dfp
from benchmarks import processes, shares, sionna_channels
from deepfp_jax.evaluation.timing import race
from deepfp_jax.scenarios import hexagonal
from deepfp_jax.scenarios.draws import complex_normal
from deepfp_jax.sources.simulated import ScenarioSource

_KEPT = (1, 3, 5, 8, 12)
_DROPS = 4
_USERS, _LINKS, _NEAREST, _RX, _TX = 10, 8, 24, 2, 32
_IN_A_FRESH_PROCESS = """
import json, sys, deepfp_jax as dfp
from benchmarks.links import city
from deepfp_jax.evaluation.timing import seconds
dfp.use_all_cores()
problem = city(int(sys.argv[1]))
print(json.dumps([seconds(lambda: dfp.solve(problem)) for _ in range(3)]))
"""


def city(cells: int, has_hub: bool = False) -> dfp.Problem:
    """`paper-text` cells of 10 users with 8 links each. With a hub, every user hears station 0."""
    rng, scenario = np.random.default_rng(0), hexagonal.PRESETS["paper-text"]
    sites, serving = hexagonal.site_positions(cells), np.arange(cells).repeat(_USERS)
    nearest = scenario.min_distance_km / scenario.site_distance_km
    users = sites[serving] + hexagonal.drop_users(rng, len(serving), nearest)
    distances, stations = KDTree(sites[:, None].view(float)).query(
        users[:, None].view(float), _NEAREST
    )
    loss_db = scenario.path_loss_slope_db * np.log10(distances * scenario.site_distance_km)
    loss_db += scenario.path_loss_db + scenario.shadowing_db * rng.standard_normal(loss_db.shape)
    order = np.argsort(np.where(stations == serving[:, None], -np.inf, loss_db))
    gains, stations = (np.take_along_axis(x, order, 1) for x in (10 ** (-loss_db / 10), stations))
    stations, power = stations[:, :_LINKS], 10 ** (scenario.power_dbm / 10)
    if has_hub:
        stations[(stations != 0).all(1), -1] = 0
    noise = 10 ** (scenario.noise_dbm / 10) + power * gains[:, _LINKS:].sum(1)
    channels = complex_normal(rng, (*stations.shape, _RX, _TX))
    channels *= np.sqrt(gains[:, :_LINKS, None, None]).astype(np.float32)
    return dfp.Problem.from_links(channels, stations, power, noise)


def growth(rounds: int) -> dict[str, Any]:
    """The default on one city. Its memory is the compiler's own figure, with the arguments."""
    cities = {"64": city(64), "640": city(640), "640 with a hub": city(640, has_hub=True)}
    solve = partial(dfp.solve, precision="double")  # Else the sizes could differ in precision.
    times = race({name: partial(solve, x) for name, x in cities.items()}, rounds)
    with jax.enable_x64():
        plans: dict[str, Any] = {
            name: jax.jit(solve).lower(x).compile().memory_analysis() for name, x in cities.items()
        }
    sizes = {name: x.temp_size_in_bytes + x.argument_size_in_bytes for name, x in plans.items()}
    printed, _, peak = processes.run(sys.executable, "-c", _IN_A_FRESH_PROCESS, 2000)
    first, *later = json.loads(printed)
    return {
        "seconds": times,
        "mb": {name: size / 1e6 for name, size in sizes.items()},
        "time_at_640_over_64": times["640"] / times["64"],
        "memory_at_640_over_64": sizes["640"] / sizes["64"],
        "2000": {"first_seconds": first, "seconds": min(later), "process_peak_mb": peak},
    }


def _networks() -> Iterator[tuple[str, list[dfp.Problem]]]:
    sizes: dict[str, Any] = {"cells": 19, "tx_antennas": _TX, "rx_antennas": _RX}
    source = ScenarioSource(dataclasses.replace(hexagonal.PRESETS["paper-text"], **sizes), seed=0)
    yield "19 cells", [source.problems("test", range(8 * n, 8 * n + 8)) for n in range(_DROPS)]
    for rings in (1, 2) if importlib.util.find_spec("sionna") else ():
        slots = [sionna_channels.slot(rings, seed) for seed in range(1, _DROPS + 1)]
        yield f"{slots[0].stations} sectors", slots


def rate_and_time(rounds: int) -> dict[str, Any]:
    """Eight layers against all links, on slots of 8. The sectors need the `sionna` extra."""
    report: dict[str, Any] = {}
    solve = partial(dfp.solve, iterations=8)
    for name, slots in _networks():
        rates = {
            links: np.array([solve(slot, links=links).wsr.mean() for slot in slots])
            for links in (None, *_KEPT)
        }
        calls: dict[str, Callable] = {str(n): partial(solve, slots[0], links=n) for n in rates}
        times = race(calls, max(rounds // 2, 1), compiled=True)
        report[name] = {"ms_with_all_links": 1e3 * times["None"]} | {
            str(links): {
                "percent": shares.percent(rates[links], rates[None]),
                "worst": shares.worst(rates[links], rates[None]),
                "times_faster": times["None"] / times[str(links)],
            }
            for links in _KEPT
        }
    return report
