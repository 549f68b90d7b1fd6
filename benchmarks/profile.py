"""Where the time of one solve goes, by JAX's profiler."""

import collections
import tempfile
import time
from pathlib import Path
from typing import Any

import jax

import deepfp_jax as dfp
from benchmarks.problems import paper_problems

_CALLS_PER_ROUND = 20
_CONTAINERS = ("while", "call", "cond")
_LARGE = 25e3  # ns


def shares(rounds: int) -> dict[str, Any]:
    """Percent of the time that threads are busy. Profiling adds a microsecond per operation."""
    problem = paper_problems(1)
    return {
        name: _shares(problem, name, rounds * _CALLS_PER_ROUND)
        for name in ("deepfp", "deepfp-plus")
    }


def _shares(problem: dfp.Problem, method: str, calls: int) -> dict[str, float]:
    dfp.solve(problem, method, iterations=8)
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            begin = time.thread_time_ns()
            for _ in range(calls):
                dfp.solve(problem, method, iterations=8)
            host = time.thread_time_ns() - begin
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    durations: dict[str, list[float]] = collections.defaultdict(list)
    for line in (line for plane in data.planes for line in plane.lines):
        for event in line.events:
            if "hlo_op" in dict(event.stats) and not event.name.startswith((*_CONTAINERS, "end:")):
                durations[event.name].append(event.duration_ns)
    totals: dict[str, float] = collections.defaultdict(float, host=host)
    for name, each in durations.items():
        kind = name.split(".")[0].removeprefix("deepfp_") if name.startswith("deepfp_") else "xla"
        if kind in ("contract", "gram"):
            kind = "large products" if sum(each) / len(each) > _LARGE else "small products"
        totals[kind] += sum(each)
    percent = {kind: round(100 * value / sum(totals.values()), 1) for kind, value in totals.items()}
    return percent | {"operations": round(sum(map(len, durations.values())) / calls)}
