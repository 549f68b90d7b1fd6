"""The default as a share of the strongest rival, on the same problems."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import deepfp_jax as dfp
from benchmarks import command
from deepfp_jax.evaluation import tables
from deepfp_jax.sources import scoring
from deepfp_jax.sources.base import Case
from deepfp_jax.system import terminal


class Rival(NamedTuple):
    start: str
    scores: np.ndarray


def plain(problem: dfp.Problem, **goal: Any) -> Case:
    return Case(problem, problem, goal)


def call(case: Case, method: str, **options: Any) -> Callable[[], dfp.Solution]:
    return functools.partial(dfp.solve, case.known, method, **case.goal, **options)


def scores(case: Case, solution: dfp.Solution) -> np.ndarray:
    """The objective of each problem, on the true channels."""
    if case.known is case.true and not case.goal:
        return scoring.per_draw(case.true, np.asarray(solution.wsr))
    return scoring.on_true_channels(case, solution)[1].utility


def percent(values: np.ndarray, yardstick: np.ndarray) -> str:
    return tables.with_error(*tables.share(values, yardstick), digits=1)


def worst(values: np.ndarray, yardstick: np.ndarray) -> str:
    return f"{100 * (values / yardstick).min():.1f}"


def wmmse_from(case: Case, start: str, iterations: int, streams: int | None = None) -> np.ndarray:
    """The scores of double-precision WMMSE from the beams of the closed-form method `start`."""
    init = dfp.solve(case.known, start, streams, precision="double").beamformers
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "init has a zero beam")  # Selection leaves users out.
        found = call(case, "wmmse", init=init, iterations=iterations, precision="double")()
    return scores(case, found)


def strongest(case: Case, iterations: int = 100, streams: int | None = None) -> Rival:
    """WMMSE from the start that gives it the highest mean on these problems."""
    starts = ("mrt", "rzf" if case.known.is_joint else "rzf-multicell", "zf-greedy")
    rivals = [Rival(start, wmmse_from(case, start, iterations, streams)) for start in starts]
    return max(rivals, key=lambda rival: rival.scores.mean())


def print_tables(
    makers: Mapping[str, Callable[[int], Iterator[dict[str, Any]]]],
    names: Sequence[str],
    draws: int,
) -> None:
    """Prints the named tables, or all. Each row is also reported as soon as it is known."""
    dfp.use_all_cores()
    for name in command.chosen("table", names, makers):
        rows = []
        for row in makers[name](draws):
            rows.append(row)
            terminal.say(str(row))
        terminal.show(tables.markdown(rows))
