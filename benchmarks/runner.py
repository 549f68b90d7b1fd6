"""One side of a race. It uses only public names, so that it runs on any commit of the package.

`runner.py FILE ...` solves each file once, as a user's script would. Without a file it answers each
line `[FILE, COUNT, OPTIONS, SECONDS]` with the median time of a solve and each problem's value.
A file with a matrix `H` goes to `precode`.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import deepfp_jax as dfp


def solver(file: str, count: int | None) -> Callable[..., Any]:
    stored = {name: x if x.ndim else x.item() for name, x in np.load(file).items()}
    if "H" in stored:
        return functools.partial(dfp.precode, stored.pop("H")[:count], **stored)
    return functools.partial(dfp.solve, dfp.Problem(stored.pop("channels")[:count], **stored))


def serve() -> None:
    dfp.use_all_cores()
    for file, count, options, seconds in map(json.loads, sys.stdin):
        solve, spent = solver(file, count), 0.0
        times: list[float] = []
        while spent < seconds:
            begin = time.perf_counter()
            solution = solve(**options)
            times.append(time.perf_counter() - begin)
            spent += times[-1]
        scores = solution.wsr if hasattr(solution, "wsr") else solution.rates.sum(-1)
        if options.get("objective") == "proportional-fair":
            scores = np.exp(np.log(solution.rates).mean((-2, -1)))
        print(json.dumps([np.median(times), scores.ravel().tolist()]), flush=True)


if __name__ == "__main__":
    for file in sys.argv[1:]:
        solver(file, None)()
    if len(sys.argv) == 1:
        serve()
