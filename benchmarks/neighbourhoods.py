"""`python -m benchmarks.neighbourhoods [METHOD ...]`: training on cuts, and on the whole."""

import json
import tempfile
from pathlib import Path

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from benchmarks.problems import paper_source
from deepfp_jax.evaluation.tables import standard_error
from deepfp_jax.sources.base import random_starts
from deepfp_jax.sources.options import with_values
from deepfp_jax.training.config import TrainConfig
from deepfp_jax.training.loop import train


def main(
    methods: tuple[str, ...] = ("deepfp", "deepfp-plus"),
    /,
    cells: int = 57,
    size: int = 7,
    steps: int = 300,
    draws: int = 16,
) -> None:
    """Both runs have the same steps, and are tested on the whole network. Keep the machine idle."""
    dfp.use_all_cores()
    problem = paper_source(cells=cells).problems("test", range(draws))
    for method in methods:
        init = random_starts(problem, 2, 0, "test", range(draws)) if method == "deepfp" else None
        settings = {"method": method, "cells": cells, "steps": steps, "stage": "unsupervised"}
        settings |= {"validation_size": 8, "validate_every": -(-steps // 5)}
        seconds, rates = [], []
        for more in ({"neighbourhood": size}, {}):
            with tempfile.TemporaryDirectory() as folder:
                outcome = train(with_values(TrainConfig(), settings | more), Path(folder))
            seconds.append(outcome.rows[-1].seconds / steps)
            rates.append(np.asarray(dfp.solve(problem, method, model=outcome.model, init=init).wsr))
        shares = 100 * rates[0] / rates[1]
        row = {"seconds a step": seconds, "times faster": seconds[1] / seconds[0]}
        row |= {"share": shares.mean(), "error": standard_error(shares), "worst": shares.min()}
        print(method, json.dumps(row, default=float), flush=True)


if __name__ == "__main__":
    command.run(main)
