"""`python -m benchmarks.targets [TABLE ...]`: rate targets, against convex optima and WMMSE."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, convex, joint, shares
from deepfp_jax.evaluation.timing import race
from deepfp_jax.scenarios.draws import Split, complex_normal, generator

Row = dict[str, Any]
# Cells, users per cell, stations, antennas per station, and the spread of the links' gains in dB.
NETWORKS = {
    "One cell": (1, 4, 1, 4, 10),
    "Overloaded": (1, 6, 1, 4, 30),
    "Antenna limits": (1, 6, 1, 8, 10),
    "Three cells": (3, 3, 3, 4, 10),
    "Estimates": (2, 3, 2, 6, 10),
    "Joint": (1, 8, 2, 4, 10),
    "Clusters": (1, 6, 6, 2, 30),
}
_SNRS_DB = range(-10, 41, 10)
_MARGIN_DB = 0.2


def network(
    name: str, draws: int, rx: int = 1, subband: int | None = None, split: Split = "test"
) -> dfp.Problem:
    """Rayleigh fading at noise 1. The draws take their power from -10 to 40 dB in turn."""
    cells, users, stations, tx, spread_db = NETWORKS[name]
    rng = generator(23, split, list(NETWORKS).index(name))
    links = (draws, *[1] * bool(subband), cells, users, stations)
    gains = 10 ** (-rng.uniform(0, spread_db, links) / 10)
    if cells > 1:
        gains *= np.where(np.eye(cells), 1, 0.16)[:, None]
    fading = complex_normal(rng, (*links, rx, tx))
    if subband:  # Subcarriers are correlated at 0.64.
        fading = 0.8 * fading + 0.6 * complex_normal(rng, (draws, subband, *fading.shape[2:]))
    power = np.resize(10 ** (np.array(_SNRS_DB) / 10), links[:-3])[..., None]
    extras: dict[str, dict[str, Any]] = {
        "Antenna limits": {"antenna_power": power[..., None] / tx},
        "Estimates": {
            "weights": rng.uniform(0.5, 2, links[:-1]),
            "csi_error": 0.01 * gains,
            "antenna_power": power[..., None] * 1.5 / tx,
        },
        "Joint": {"served_by": True},
        "Clusters": {"served_by": gains >= np.sort(gains)[..., -min(3, stations), None]},
    }
    more = extras.get(name, {})
    return dfp.Problem(
        np.sqrt(gains)[..., None, None] * fading, power, 1.0, subband=subband, **more
    )


def sinr_db(rates: np.ndarray) -> np.ndarray:
    return 10 * np.log10(2.0**rates - 1)


def shifted(rates: np.ndarray, db: float) -> np.ndarray:
    """The rates whose SINRs are this much higher."""
    return np.log2(1 + 10 ** ((sinr_db(rates) + db) / 10))


def total_power(solution: dfp.Solution) -> np.ndarray:
    beams = np.asarray(solution.beamformers)
    return (abs(beams.reshape(len(beams), -1)) ** 2).sum(-1)


def best_rates(problem: dfp.Problem) -> np.ndarray:
    """`[draw, cell, user]`, at the max-min optimum."""
    levels = np.array([convex.max_min(draw) for draw in convex.draws(problem)])
    return levels[:, None, None] * problem.weights * np.ones(problem.sizes[:2])


def least_powers(problem: dfp.Problem, floors: np.ndarray) -> np.ndarray:
    return np.array(
        list(map(convex.least_power, convex.draws(problem), floors.reshape(len(floors), -1)))
    )


@functools.cache
def _with_optimum(name: str, draws: int) -> tuple[dfp.Problem, np.ndarray]:
    problem = network(name, draws)
    return problem, best_rates(problem)


def exact(draws: int) -> Iterator[Row]:
    """The worst draw against cvxpy, and how targets just below and above the optimum end."""
    for name in NETWORKS:
        problem, best = _with_optimum(name, draws)
        short = sinr_db(best) - sinr_db(np.asarray(dfp.solve(problem, objective="max-min").rates))
        row: Row = {"Network": name, "Max-min short, dB": f"{short.max():.3f}"}
        solve = functools.partial(dfp.solve, problem, objective="min-power")
        found = {db: solve(min_rate=shifted(best, db)) for db in (-3, -_MARGIN_DB, _MARGIN_DB)}
        above, errors, met = found.pop(_MARGIN_DB), [], 0
        for db, solution in found.items():
            errors.append(total_power(solution) / least_powers(problem, shifted(best, db)))
            met += int((solution.status == dfp.Status.OK).sum())
        row["Power off, dB"] = f"{abs(10 * np.log10(errors)).max():.3f}"
        row["Feasible and met"] = f"{met} of {2 * draws}"
        yield row | {
            "Proved infeasible": f"{(above.status == dfp.Status.INFEASIBLE).sum()} of {draws}"
        }


def floors(draws: int) -> Iterator[Row]:
    """Floors 0.2 dB below the optimum, against 500 WMMSE iterations where those meet them."""
    for name in NETWORKS:
        problem, best = _with_optimum(name, draws)
        row: Row = {"Network": name}
        for title, objective in (("Sum rate", "sum-rate"), ("Fair", "proportional-fair")):
            case = shares.plain(problem, objective=objective, min_rate=shifted(best, -_MARGIN_DB))
            ours, rival = (
                shares.call(case, "deepfp-plus")(),
                shares.call(case, "wmmse", iterations=500)(),
            )
            met = [np.asarray(x.status) == dfp.Status.OK for x in (ours, rival)]
            both = [shares.scores(case, x)[met[1]] for x in (ours, rival)]
            row[f"{title}: met"] = f"{met[0].sum()} ({met[1].sum()})"
            row[f"{title}: % (worst)"] = f"{shares.percent(*both)} ({shares.worst(*both)})"
        yield row


def wmmse(draws: int) -> Iterator[Row]:
    """WMMSE's least rate after 500 iterations, as a share of the optimum."""
    for name in NETWORKS:
        problem, best = _with_optimum(name, draws)
        found = dfp.solve(problem, "wmmse", objective="max-min", iterations=500).rates
        ratio, one = np.asarray(found / best).min((1, 2)), np.ones(draws)
        yield {
            "Network": name,
            "Mean %": shares.percent(ratio, one),
            "Worst draw %": shares.worst(ratio, one),
        }


def local(draws: int) -> Iterator[Row]:
    """Floors at 80% of the rates of another solve, where the problem is not convex."""
    for name in ("One cell", "Three cells", "Joint"):
        for rx, subband in ((2, None), (1, 4), (2, 4)):
            problem = network(name, draws, rx, subband)
            reached = [
                dfp.solve(problem, "wmmse").rates,
                dfp.solve(problem, "zf-greedy").rates,
                dfp.solve(problem, objective="proportional-fair").rates,
            ]
            row: Row = {"Network": name, "Antennas": rx, "Subcarriers": subband or 1}
            for objective in ("sum-rate", "min-power"):
                found = [dfp.solve(problem, objective=objective, min_rate=0.8 * x) for x in reached]
                met = sum(int((x.status == dfp.Status.OK).sum()) for x in found)
                row[f"OK, `{objective}`"] = f"{met} of {len(reached) * draws}"
            yield row


def _seconds(solve: Callable[[int], object], count: int) -> float:
    """The mean over these draws. Each is solved once before, so building a program is not timed."""
    total = 0.0
    for index in range(count):
        solve(index)
        begin = time.perf_counter()
        solve(index)
        total += time.perf_counter() - begin
    return total / count


def _timed(name: str, problem: dfp.Problem, sampled: int) -> Row:
    fair = functools.partial(dfp.solve, problem, objective="max-min")
    targets, each = shifted(np.asarray(fair().rates), -3), convex.draws(problem)
    frugal = functools.partial(dfp.solve, problem, objective="min-power", min_rate=targets)
    ours = race({"Max-min": fair, "Least power": frugal}, rounds=5)
    theirs = {
        "Max-min": _seconds(lambda i: convex.max_min(each[i], tolerance_db=0.025), sampled),
        "Least power": _seconds(lambda i: convex.least_power(each[i], targets[i].ravel()), sampled),
    }
    row: Row = {"Network": name}
    for title, seconds in ours.items():
        row[f"{title}, ms"] = f"{1000 * seconds / len(each):.3g}"
        row[f"{title}, times faster"] = f"{theirs[title] * len(each) / seconds:.0f}"
    return row


def speed(draws: int) -> Iterator[Row]:
    """The time per problem in a batch. cvxpy bisects to 0.025 dB. Keep the machine idle."""
    for name in NETWORKS:
        yield _timed(name, network(name, 8 * draws), 2 * len(_SNRS_DB))
    yield _timed("100 access points, 40 users", joint.problems(100, 40, 4, 4, count=16), 1)


TABLES = {"exact": exact, "floors": floors, "wmmse": wmmse, "local": local, "speed": speed}


def main(names: tuple[str, ...] = (), /, draws: int = 60) -> None:
    """Prints the named tables, or all: exact, floors, wmmse, local and speed."""
    shares.print_tables(TABLES, names, draws)


if __name__ == "__main__":
    command.run(main)
