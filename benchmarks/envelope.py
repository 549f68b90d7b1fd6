"""`python -m benchmarks.envelope [FILE ...]`: the default against the best of all slow methods."""

import functools
import hashlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from benchmarks.kinds import Kind, kinds
from deepfp_jax.evaluation import tables
from deepfp_jax.objectives.base import under_floor
from deepfp_jax.system import storage, terminal

OBJECTIVES = ("sum-rate", "proportional-fair", "max-min")
_STEPS, _STARTS = 500, 8
# Past this many streams a step of `duality` is slow, so it gets fewer, and only the best starts.
_FEW_STREAMS, _FEWER_STEPS = 32, 200
_MANY = "best of many starts"


def values(kind: Kind, objective: str, solution: dfp.Solution) -> np.ndarray:
    """The sum, geometric mean or least of each draw's rates. A missed floor scores nothing."""
    rates = np.asarray(solution.rates, float)
    is_missed = under_floor(rates, kind.bounds.get("min_rate", 0.0)).reshape(len(rates), -1).any(-1)
    rates = rates.reshape(len(rates), -1)
    fair = np.exp(np.log(rates.clip(1e-30)).mean(-1))
    return ~is_missed * (rates.sum(-1), fair, rates.min(-1))[OBJECTIVES.index(objective)]


def slow_methods(kind: Kind, objective: str) -> dict[str, np.ndarray]:
    """The values of each slow method from each start, in double precision."""
    problem, (cells, users, rx, _) = kind.problem, kind.problem.sizes
    solve = functools.partial(
        dfp.solve, problem, objective=objective, precision="double", **kind.bounds
    )
    layers, many = solve(iterations=64), solve(iterations=64, starts=_STARTS)
    names = ["mrt", "rzf", *["rzf-multicell"] * (cells > 1)]
    names += ["zf-greedy"] * (objective == "sum-rate")
    starts = {name: dfp.solve(problem, name, precision="double") for name in names}
    starts |= {"64 layers": layers, _MANY: many}
    found = {"64 layers": layers, _MANY: many}
    is_small = cells * users * min(rx, 2) <= _FEW_STREAMS
    for name, start in starts.items():
        from_there = functools.partial(solve, init=start.beamformers, tol=1e-6)
        found[f"wmmse from {name}"] = from_there("wmmse", iterations=_STEPS)
        if is_small or name in ("rzf-multicell", "64 layers"):
            steps = _STEPS if is_small else _FEWER_STEPS
            found[f"duality from {name}"] = from_there("duality", iterations=steps)
    return {name: values(kind, objective, solution) for name, solution in found.items()}


def kept_slow_methods(kind: Kind, objective: str, out: Path) -> dict[str, np.ndarray]:
    """They take far longer than the default, so a later run reads them from `out`."""
    name = hashlib.sha256(np.asarray(kind.problem.channels, np.complex64).tobytes()).hexdigest()
    if not (path := out / f"{objective}-{name[:12]}.npz").exists():
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore"
            )  # Some starts leave users out, and some runs break down.
            storage.write_arrays(path, slow_methods(kind, objective))
    return dict(np.load(path))


def row(kind: Kind, objective: str, slow: dict[str, np.ndarray]) -> dict[str, Any]:
    solution = dfp.solve(kind.problem, objective=objective, **kind.bounds)
    ours = values(kind, objective, solution)
    best = np.max([ours, *slow.values()], 0)
    shares = 100 * ours / best
    single = max(100 * (x / best).mean() for name, x in slow.items() if _MANY not in name)
    return {
        "Network": kind.name,
        "Objective": objective,
        "Default %": tables.with_error(shares.mean(), tables.standard_error(shares), 1),
        "Worst draw %": f"{shares.min():.1f}",
        "Best single method %": f"{single:.1f}",
        "Iterations": f"{np.mean(solution.iterations):.1f}",
        "Not OK": f"{np.count_nonzero(solution.status)} of {len(ours)}",
    }


def main(
    files: tuple[Path, ...] = (),
    /,
    draws: int = 70,
    objectives: tuple[str, ...] = OBJECTIVES,
    out: Path = Path("results/envelope"),
) -> None:
    """Adds rows for each Sionna file. Delete `out` after a change to a slow method."""
    storage.prepare_folder(out)
    dfp.use_all_cores()
    rows = []
    for kind in kinds(draws, files):
        for objective in objectives:
            rows.append(row(kind, objective, kept_slow_methods(kind, objective, out)))
            terminal.say(str(rows[-1]))
    terminal.show(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
