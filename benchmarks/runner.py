"""One side of a race. It uses only public names, so that it runs on any commit of the package.

`runner.py FILE` solves once, as a user's script would. Without a file it answers each line
`[FILE, METHOD, COUNT, SECONDS]` with the median time of a solve, and each weighted sum rate.
"""

import json
import sys
import time

import numpy as np

import deepfp_jax as dfp


def problems(file: str, count: int) -> dfp.Problem:
    stored = np.load(file)
    return dfp.Problem(stored["channels"][:count], stored["power"], stored["noise"])


def serve() -> None:
    dfp.use_all_cores()
    for file, method, count, seconds in map(json.loads, sys.stdin):
        problem = problems(file, count)
        times: list[float] = []
        while not times or sum(times) < seconds:
            begin = time.perf_counter()
            solution = dfp.solve(problem, method)
            times.append(time.perf_counter() - begin)
        print(json.dumps([np.median(times), solution.wsr.tolist()]), flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        dfp.solve(problems(sys.argv[1], 1))
    else:
        serve()
