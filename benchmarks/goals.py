"""`python -m benchmarks.goals [CASE ...]`: `optimise` against known optima and other solvers."""

import functools
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import deepfp_jax as dfp
from benchmarks import command, goal_rivals
from benchmarks.problems import paper_problems
from deepfp_jax.evaluation.tables import standard_error
from deepfp_jax.optimising.api import Optimised
from deepfp_jax.optimising.survey import ALLOWED
from deepfp_jax.scenarios.draws import Split, complex_normal, generator

Row = dict[str, Any]
_OUTSIDE = Path(__file__).parents[2] / "shared" / "outside"
_USERS, _ANTENNAS = 4, 8
_SNRS_DB = np.arange(0, 41, 10)


def received(probes: Any, point: Any) -> Any:
    return (abs(probes @ point.precoder) ** 2).sum(-1)


def sum_rate(point: Any, _: Any) -> Any:
    return point.rates.sum()


def secrecy_rate(point: Any, data: Any) -> Any:
    return (point.rates - goal_rivals.overheard(data[0], point.precoder, jnp)).sum()


GOALS: dict[str, tuple[Callable, Callable | None]] = {
    "gains": (sum_rate, lambda point, data: [(data[1], received(data[0], point))]),
    "limits": (sum_rate, lambda point, data: [(received(data[0], point), data[1])]),
    "secrecy": (secrecy_rate, None),
}


def draw(goal: str, draws: int, split: Split) -> tuple[np.ndarray, ...]:
    """H, G and the level of the constraints, `[snr, draw, ...]`, at power = noise = 1.

    Two targets each ask for 30% of the array's full gain. Two protected receivers each allow a
    tenth of the noise. There is one eavesdropper.
    """
    rng, shape = generator(38, split, list(GOALS).index(goal)), (len(_SNRS_DB), draws)
    amplitudes = 10 ** (_SNRS_DB[:, None, None, None] / 20)
    H = amplitudes * complex_normal(rng, (*shape, _USERS, _ANTENNAS))
    if goal == "gains":
        sines = np.sin(rng.uniform(-np.pi / 3, np.pi / 3, (*shape, 2, 1)))
        return H, np.exp(1j * np.pi * sines * np.arange(_ANTENNAS)), np.full(shape, 0.3 * _ANTENNAS)
    G = amplitudes * complex_normal(rng, (*shape, 1 if goal == "secrecy" else 2, _ANTENNAS))
    return H, G, np.full(shape, 0.1)


def timed(*arguments: Any, **options: Any) -> tuple[Optimised, Row]:
    """The second of two calls, with its start."""
    with warnings.catch_warnings(action="ignore"):  # The row counts the statuses.
        dfp.optimise(*arguments, **options)
        begin = time.perf_counter()
        found = dfp.optimise(*arguments, **options)
    return found, {
        "ms": 1e3 * (time.perf_counter() - begin) / found.value.size,
        "steps": np.median(found.solution.iterations),
        "not OK": np.count_nonzero(found.solution.status),
        "violation": found.violation.max(),
    }


def share(ours: np.ndarray, best: np.ndarray) -> Row:
    """In percent: of the means with its standard error, and of the worst draw."""
    ratio = ours.mean() / best.mean()
    error = standard_error((ours - ratio * best).ravel()) / best.mean()
    return {"share": 100 * ratio, "error": 100 * error, "worst": 100 * (ours / best).min()}


def of_rival(solver: Callable, goal: str, *arrays: np.ndarray) -> tuple[np.ndarray, float]:
    """Its values, which are zero where it breaks a constraint, and its ms for a problem."""
    H, G, level = (x.reshape(-1, *x.shape[2:]) for x in arrays)
    starts = dfp.precode(H, 1.0, 1.0).precoder.astype(complex)
    solver(goal, H[0], G[0], level[0], starts[0])
    begin = time.perf_counter()
    found = list(map(functools.partial(solver, goal), H, G, level, starts))
    ms = 1e3 * (time.perf_counter() - begin) / len(H)
    scores = map(functools.partial(goal_rivals.scored, goal), H, G, level, found)
    values = [value if room.min() >= -ALLOWED else 0 for value, room in scores]
    return np.reshape(values, arrays[2].shape), ms


def against_rivals(goal: str, draws: int, split: Split) -> Iterator[Row]:
    """The rivals start from the default's answer too, and run on one core."""
    H, G, level = arrays = draw(goal, draws, split)
    found, row = timed(dfp.Problem.from_matrix(H, 1.0, 1.0), *GOALS[goal], data=(G, level))
    rivals = {"SLSQP": goal_rivals.slsqp, "cvxpy": goal_rivals.successive}
    results = {name: of_rival(solver, goal, *arrays) for name, solver in rivals.items()}
    best = np.max([values for values, _ in results.values()], 0)
    yield row | share(found.value, best) | {"by SNR": 100 * found.value.sum(1) / best.sum(1)}
    for name, (values, ms) in results.items():
        yield {"rival": name, "ms": ms, "over ours": ms / row["ms"]} | share(values, best)


def least_power(draws: int, split: Split) -> Iterator[Row]:
    """SINRs of 20 dB within a budget of 30 dB, and at most -20 dB at two protected receivers."""
    H, G, _ = (x[3] for x in draw("limits", len(_SNRS_DB) * draws, split))
    begin = time.perf_counter()
    best = np.array([goal_rivals.least_power(h, g, 100, 0.01) for h, g in zip(H, G, strict=True)])
    ms, best = 1e3 * (time.perf_counter() - begin) / len(H), (abs(best) ** 2).sum((1, 2))
    found, row = timed(
        dfp.Problem.from_matrix(H[best > 0], 1.0, 1.0),
        lambda point, _: -point.power.sum(),
        lambda point, G: [(np.log2(101), point.rates), (received(G, point), 0.01)],
        G[best > 0],
    )
    yield row | share(best[best > 0], -found.value) | {"cvxpy ms": ms}


def sensing(*_: Any) -> Iterator[Row]:
    file = np.load(_OUTSIDE / "isac.npz")

    def sensing_snr(point: Any, data: Any) -> Any:
        by_station = point.precoder.reshape(*data[0].shape, -1)
        return 0.1 * (abs(jnp.einsum("bt,bts->bs", data[0], by_station)) ** 2).sum()

    found, row = timed(
        dfp.Problem.from_users(file["H"][..., None, :], 1.0, 1.0, served_by=True),
        sensing_snr,
        lambda point, data: [(jnp.log2(1 + data[1]), point.rates)],
        (file["target"], file["sinr_floor"]),
        extra_streams=1,
    )
    yield row | share(found.value, file["sensing_snr"])


def efficiency(*_: Any) -> Iterator[Row]:
    file = np.load(_OUTSIDE / "energy_efficiency.npz")
    problem = dfp.Problem(np.sqrt(file["gains"][:, :6, None, :6, None, None]), 1.0, 1.0)
    found, row = timed(problem, lambda x, _: x.rates.sum() / (1 + 15 * x.power.sum()), starts=8)
    yield row | share(found.value, file["gee_6"])


def splitting(*_: Any) -> Iterator[Row]:
    """Only the means over the draws are published, so "worst" is of the sets and powers."""
    file = np.load(_OUTSIDE / "rate_splitting.npz")

    def subject_to(point: Any, H: Any) -> list:
        heard, (least, shares) = abs(H @ point.precoder) ** 2, point.variables
        common = jnp.log2(1 + heard[:, -1] / (1 + heard[:, :-1].sum(-1)))
        return [(least, point.rates + shares), (0, shares), (shares.sum(), common)]

    found, row = timed(
        dfp.Problem.from_matrix(file["H"][:, None], file["power"][:, None], 1.0),
        lambda point, _: point.variables[0],
        subject_to,
        file["H"][:, None],
        (0.0, np.zeros(2)),
        extra_streams=1,
        cancelled=True,
        starts=4,
    )
    yield row | share(found.value.mean(-1), file["rsma"])


def seven_cells(draws: int, split: Split) -> Iterator[Row]:
    """Four users of another drop are protected: each allows 1% of what it would have heard."""
    problem = paper_problems(8)
    others = np.asarray(problem.channels)[4:, :4, 0, :, 0].reshape(4, 4, -1)
    problem = dfp.Problem(problem.channels[:4], problem.power, problem.noise)
    free = dfp.solve(problem)
    heard = np.einsum(
        "dpct,dcuts->dpcus", others.reshape(4, 4, problem.stations, -1), free.beamformers
    )
    data = others, 0.01 * (abs(heard) ** 2).sum((2, 3, 4))
    found, row = timed(problem, *GOALS["limits"], data)
    yield row | share(found.value, np.asarray(free.wsr))


CASES: dict[str, Callable[..., Iterator[Row]]] = {
    **{goal: functools.partial(against_rivals, goal) for goal in GOALS},
    "least-power": least_power,
    "sensing": sensing,
    "efficiency": efficiency,
    "splitting": splitting,
    "seven-cells": seven_cells,
}


def main(cases: tuple[str, ...] = (), /, draws: int = 32, split: Split = "test") -> None:
    """Runs the named cases, or all. `draws` are for each SNR. Keep the machine idle."""
    dfp.use_all_cores()
    for name in command.chosen("case", cases, CASES):
        try:
            for row in CASES[name](draws, split):
                rounded = {
                    k: x if k == "rival" else np.round(np.float64(x), 4).tolist()
                    for k, x in row.items()
                }
                print(name, json.dumps(rounded), flush=True)
        except FileNotFoundError as error:
            print(f"{name} is skipped: its published data is not at {error.filename}")


if __name__ == "__main__":
    command.run(main)
