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

DEEPFP = (sys.executable, "-m", "deepfp_jax")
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


def run(*command: Any) -> tuple[str, float, float]:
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
        run(*DEEPFP, "generate", "--out", file, "--samples", 4, "--cells", 3, "--tx-antennas", 8)
        call = partial(
            subprocess.check_call,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"XDG_CACHE_HOME": folder},
        )
        commands = {
            "import jax": [sys.executable, "-c", "import jax"],
            "second solve": [*DEEPFP, "solve", file, "--out", out],
            "help": [*DEEPFP, "solve", "--help"],
        }
        times = race({name: partial(call, line) for name, line in commands.items()}, rounds)
    return {"seconds": times, "solve_over_import": times["second solve"] / times["import jax"]}


def memory(rounds: int) -> dict[str, Any]:
    printed, _, peak = run(sys.executable, "-c", _MANY_PROBLEMS)
    report = json.loads(printed)
    return report | {"peak_mb": peak, "beyond_them_mb": peak - report["inputs_and_results_mb"]}
