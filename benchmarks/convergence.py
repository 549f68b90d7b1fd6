"""`python -m benchmarks.convergence FILE ...`: long runs on 3GPP drops, against WMMSE-2000."""

from pathlib import Path

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, shares
from benchmarks.problems import sionna_problems
from deepfp_jax.evaluation import tables
from deepfp_jax.sources.base import Case
from deepfp_jax.system import terminal


def main(
    files: tuple[Path, ...], /, drops: int = 4, tols: tuple[float, ...] = (1e-2, 1e-3)
) -> None:
    """Shows where runs that claim to have converged end, and what 64 layers reach."""
    dfp.use_all_cores()
    claims, layers = [], []
    for path in files:
        whole = sionna_problems(path)
        problem = dfp.Problem(whole.channels[:drops, 0, 0], whole.power, whole.noise)
        case = Case(problem, problem, {})
        limit = np.asarray(shares.call(case, "wmmse", iterations=2000, precision="double")().wsr)
        for tol in tols:
            found = dfp.solve(problem, "wmmse", tol=tol)
            short = 100 * (1 - found.wsr / limit)[found.converged]
            claims.append(
                {
                    "Channels": path.stem,
                    "tol": tol,
                    "Converged": f"{len(short)} of {len(limit)}",
                    "Iterations": f"{found.iterations.min()} to {found.iterations.max()}",
                    "% short": f"{short.min():.2f} to {short.max():.2f}" if len(short) else "",
                }
            )
        layers.append({"Channels": path.stem} | shares.row(case, limit, iterations=64))
        terminal.say(f"{claims[-len(tols) :]} {layers[-1]}")
    terminal.show(f"{tables.markdown(claims)}\n\n{tables.markdown(layers)}")


if __name__ == "__main__":
    command.run(main)
