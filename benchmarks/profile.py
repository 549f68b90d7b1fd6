"""Where the wall time of one solve goes: in its program, or in Python around that."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import deepfp_jax as dfp
from benchmarks import one_cell
from benchmarks.problems import paper_problems
from deepfp_jax.solving.runtime.compiling import Loaded

_CALLS_PER_ROUND = 100
_CONTAINERS = ("while", "call", "cond", "end:")


def shares(rounds: int) -> dict[str, Any]:
    H, paper = one_cell.rayleigh(1, 4, 8)[0], paper_problems(1)
    calls: dict[str, Callable] = {
        "4 x 8, default": functools.partial(dfp.precode, H, one_cell.POWER, 1.0),
        "4 x 8, 8 layers": functools.partial(dfp.precode, H, one_cell.POWER, 1.0, iterations=8),
        "paper, default": functools.partial(dfp.solve, paper),
        "paper, deepfp": functools.partial(dfp.solve, paper, "deepfp"),
    }
    return {
        name: _microseconds(call, rounds * _CALLS_PER_ROUND) | {"operations": _operations(call)}
        for name, call in calls.items()
    }


def _microseconds(call: Callable, calls: int) -> dict[str, float]:
    """Medians. The program's time includes starting it and fetching its results."""
    call()
    start, inside, whole = Loaded.start, [], []

    def timed(program: Loaded, *arguments: Any) -> Iterator[np.ndarray]:
        begin = time.perf_counter()
        results = list(start(program, *arguments))
        inside.append(time.perf_counter() - begin)
        return iter(results)

    with mock.patch.object(Loaded, "start", timed):
        for _ in range(calls):
            begin = time.perf_counter()
            call()
            whole.append(time.perf_counter() - begin)
    program, python = np.median([inside, np.subtract(whole, inside)], 1)
    return {"program": round(1e6 * program), "python": round(1e6 * python)}


def _operations(call: Callable) -> int:
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            call()
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in data.planes for line in plane.lines for event in line.events)
    return sum("hlo_op" in dict(x.stats) and not x.name.startswith(_CONTAINERS) for x in events)
