"""`python -m benchmarks.convergence FILE ...`: long runs on 3GPP drops, against WMMSE-2000."""

from pathlib import Path

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from benchmarks.problems import sionna_problems
from deepfp_jax.evaluation import tables
from deepfp_jax.sources.base import Case
from deepfp_jax.system import terminal


def main(files: tuple[Path, ...], /, drops: int = 4) -> None:
    """Shows what 64 layers reach."""
    dfp.use_all_cores()
    rows = []
    for path in files:
        whole = sionna_problems(path)
        problem = dfp.Problem(whole.channels[:drops, 0, 0], whole.power, whole.noise)
        case = Case(problem, problem, {})
        limit = np.asarray(shares.call(case, "wmmse", iterations=2000, precision="double")().wsr)
        rows.append({"Channels": path.stem} | shares.row(case, limit, iterations=64))
        terminal.say(str(rows[-1]))
    terminal.show(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
