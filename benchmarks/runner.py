"""One side of a race. It uses only public names, so that it runs on any commit of the package.

`runner.py FILE` solves once, as a user's script would. `runner.py FILE serve` answers each line
`METHOD COUNT SECONDS` with the median time of a solve, and every problem's weighted sum rate.
"""

import json
import sys
import time

import numpy as np

import deepfp_jax as dfp


def main(file: str, serves: bool) -> None:
    stored = dict(np.load(file))

    def problems(count: int) -> dfp.Problem:
        return dfp.Problem(stored["channels"][:count], stored["power"], stored["noise"])

    if not serves:
        dfp.solve(problems(1))
        return
    dfp.use_all_cores()
    for line in sys.stdin:
        method, count, seconds = line.split()
        problem = problems(int(count))
        times: list[float] = []
        while not times or sum(times) < float(seconds):
            begin = time.perf_counter()
            solution = dfp.solve(problem, method)
            times.append(time.perf_counter() - begin)
        print(json.dumps([np.median(times), solution.wsr.tolist()]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], serves=len(sys.argv) > 2)
