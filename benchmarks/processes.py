"""What only a fresh process shows: start-up time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from deepfp_jax.evaluation.timing import race

_DEEPFP = (sys.executable, "-m", "deepfp_jax")
_MANY_PROBLEMS = """
import json, resource, time
import jax, numpy as np, deepfp_jax as dfp
from benchmarks.problems import paper_problems
dfp.use_all_cores()
few = paper_problems(50)
many = dfp.Problem(np.tile(few.channels, (200, 1, 1, 1, 1, 1)), few.power, few.noise)
dfp.solve(paper_problems(7), "deepfp")
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
begin = time.perf_counter()
solution = dfp.solve(many, "deepfp")
held = many.channels.nbytes + sum(x.nbytes for x in jax.tree.leaves(solution))
print(json.dumps({
    "problems": len(solution.wsr),
    "seconds": time.perf_counter() - begin,
    "new_compilations": sum("backend_compile" in event for event in events),
    "inputs_and_results_mb": held / 1e6,
}))
"""


def _run(*command: Any) -> tuple[str, float, float]:
    """Standard output, seconds, and peak resident megabytes."""
    # A child's peak starts at its parent's size, so a small process stands in between.
    relay = (
        "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    begin = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", relay, *map(str, command)], text=True)
    printed, _, peak = output.rstrip().rpartition("\n")
    unit = 1 if sys.platform == "darwin" else 1024
    return printed, time.perf_counter() - begin, int(peak) * unit / 1e6


def startup(rounds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder) / "h.npz", Path(folder) / "r.npz"
        _run(*_DEEPFP, "generate", "--out", file, "--samples", 4, "--cells", 3, "--tx-antennas", 8)
        call = partial(
            subprocess.check_call,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"XDG_CACHE_HOME": folder},
        )
        commands = {
            "import jax": [sys.executable, "-c", "import jax"],
            "second solve": [*_DEEPFP, "solve", file, "--out", out],
            "help": [*_DEEPFP, "solve", "--help"],
        }
        times = race({name: partial(call, line) for name, line in commands.items()}, rounds)
    return {"seconds": times, "solve_over_import": times["second solve"] / times["import jax"]}


def memory(rounds: int) -> dict[str, Any]:
    printed, _, peak = _run(sys.executable, "-c", _MANY_PROBLEMS)
    report = json.loads(printed)
    return report | {"peak_mb": peak, "beyond_them_mb": peak - report["inputs_and_results_mb"]}


def files(rounds: int) -> dict[str, Any]:
    """`deepfp solve` on a file and on one ten times its size."""
    import h5py
    import numpy as np

    report: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        h5, npy, mat = (Path(folder) / name for name in ("h.h5", "h.npy", "v73.mat"))
        for count in (150, 1500):
            _run(*_DEEPFP, "generate", "--out", h5, "--samples", count)
            with h5py.File(h5) as source, h5py.File(mat, "w", userblock_size=512) as matlab:
                np.save(npy, channels := source["channels"][()])
                stored = np.ascontiguousarray(channels.transpose(3, 1, 2, 5, 4, 0))
                parts = stored.view([("real", "f4"), ("imag", "f4")])
                matlab.create_dataset("chn", data=parts, chunks=True)
            with mat.open("r+b") as header:
                header.write(b"MATLAB 7.3 MAT-file")
            for path in (npy, h5, mat):
                flags = ("--method", "deepfp", "--power-dbm", 20, "--noise-dbm", -80)
                if not report:
                    _run(*_DEEPFP, "solve", path, *flags)  # Fills the compilation cache.
                _, seconds, peak = _run(*_DEEPFP, "solve", path, *flags)
                sizes = {"file_mb": path.stat().st_size / 1e6, "peak_mb": peak}
                report[f"{path.name}, {count} problems"] = sizes | {"seconds": seconds}
    return report
