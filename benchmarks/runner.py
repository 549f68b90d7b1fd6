"""One side of a race. It uses only public names, so that it runs on any commit of the package.

`runner.py FILE` solves once, as a user's script would. Without a file it answers each line
`[FILE, COUNT, OPTIONS, SECONDS]` with the median time of a solve, and each problem's objective.
"""

import json
import sys
import time

import numpy as np

import deepfp_jax as dfp


def problems(file: str, count: int) -> dfp.Problem:
    stored = {name: x if x.ndim else x.item() for name, x in np.load(file).items()}
    return dfp.Problem(stored.pop("channels")[:count], **stored)


def serve() -> None:
    dfp.use_all_cores()
    for file, count, options, seconds in map(json.loads, sys.stdin):
        problem = problems(file, count)
        times: list[float] = []
        while not times or sum(times) < seconds:
            begin = time.perf_counter()
            solution = dfp.solve(problem, **options)
            times.append(time.perf_counter() - begin)
        scores = solution.wsr
        if options.get("objective") == "proportional-fair":
            scores = np.exp(np.log(solution.rates).mean((-2, -1)))
        print(json.dumps([np.median(times), scores.ravel().tolist()]), flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        dfp.solve(problems(sys.argv[1], 1))
    else:
        serve()
