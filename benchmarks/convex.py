"""The convex optima for one-antenna users, by cvxpy and Clarabel.

The least power for SINR targets is a second-order cone program (Wiesel, Eldar and Shamai, 2006),
and max-min is a bisection over such programs. Each is built once, with parameters for its numbers.
"""

import functools
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

import deepfp_jax as dfp

_MOST_PARAMETERS = (
    5000  # With more channel entries, cvxpy runs out of memory unless they are fixed.
)


class Draw(NamedTuple):
    """One problem at power = noise = 1, with one list of users."""

    channels: np.ndarray  # [user, bs, tx]
    served_by: np.ndarray  # [user, bs]
    weights: np.ndarray
    power: np.ndarray  # [bs], in the problem's unit
    limits: np.ndarray | None  # [bs, tx]
    error: np.ndarray | None  # [user, bs]


def draws(problem: dfp.Problem) -> list[Draw]:
    """The problems along its one leading axis."""
    (count,), (cells, users, _, _) = problem.batch_shape, problem.sizes

    def flat(name: str, values: Any = None) -> np.ndarray:
        shape = problem.shape_of(name)
        values = np.broadcast_to(problem.fields.get(name, values), (count, *shape))
        return (
            values.reshape(count, cells * users, *shape[2:]) if name not in by_station else values
        )

    by_station = ("power", "antenna_power")
    power, mask = flat("power"), flat("served_by", np.eye(cells, dtype=bool)[:, None])
    snr = power[:, None] / flat("noise")[..., None]
    channels = np.asarray(problem.channels).reshape(*snr.shape, -1) * np.sqrt(snr)[..., None]
    limits = error = [None] * count
    if problem.antenna_power is not None:
        limits = flat("antenna_power") / power[..., None]
    if problem.csi_error is not None:
        error = flat("csi_error") * snr
    return list(map(Draw, channels, mask, flat("weights"), power, limits, error))


class _Program:
    """Minimises the total power or, with `of_peak`, the largest share of any limit that is used."""

    def __init__(self, mask: np.ndarray, has_limits: bool, has_error: bool, of_peak: bool) -> None:
        users, stations, tx = mask.shape
        places = np.flatnonzero(np.stack([mask, mask], 1).reshape(users, -1).T)
        spread = scipy.sparse.eye_array(2 * mask.size, format="csc")[:, places]
        entries = cp.Variable(len(places))
        beams = cp.reshape(spread @ entries, (2 * stations * tx, users), order="C")
        self.station_of = places // users % (stations * tx) // tx
        self.heard = cp.Parameter((2 * users, 2 * stations * tx))
        self.wanted, self.cost = cp.Parameter(beams.shape), cp.Parameter(len(places))
        self.limits, self.error = cp.Parameter(stations * tx), cp.Parameter((users, stations))

        peak, sent = cp.Variable() if of_peak else 1.0, cp.Variable(stations)
        by_antenna = cp.hstack([beams[: stations * tx], beams[stations * tx :]])
        rules: list[cp.Constraint] = [
            cp.SOC(sent[bs], entries[np.flatnonzero(self.station_of == bs)])
            for bs in np.unique(self.station_of)
        ]
        rules += [sent <= peak, sent >= 0]
        if has_limits:
            rules.append(cp.SOC(self.limits * peak, by_antenna, axis=1))
        others = cp.multiply(self.heard @ beams, np.tile(1 - np.eye(users), (2, 1)))
        noise = [others[:users], others[users:], np.ones((users, 1))]
        noise += [self.error @ cp.diag(sent)] * has_error
        rules.append(cp.SOC(cp.sum(cp.multiply(self.wanted, beams), 0), cp.hstack(noise), axis=1))
        goal = peak if of_peak else cp.norm(cp.multiply(self.cost, entries))
        self.problem = cp.Problem(cp.Minimize(goal), rules)

    def solve(self, draw: Draw, rates: np.ndarray) -> float:
        rows = draw.channels.reshape(len(rates), -1)
        self.heard.value = np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])
        self.wanted.value = self.heard.value[: len(rates)].T / np.sqrt(2**rates - 1)
        self.cost.value = np.sqrt(draw.power / draw.power.max())[self.station_of]
        if draw.limits is not None:
            self.limits.value = np.sqrt(draw.limits).ravel()
        if draw.error is not None:
            self.error.value = np.sqrt(draw.error)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                is_large = rows.size > _MOST_PARAMETERS
                return float(self.problem.solve(cp.CLARABEL, ignore_dpp=is_large)) ** 2
            except cp.SolverError:  # It fails at the very edge of what is feasible.
                return np.inf


@functools.lru_cache(maxsize=64)
def _built(mask: bytes, shape: tuple[int, ...], *options: bool) -> _Program:
    served = np.frombuffer(mask, bool).reshape(*shape[:2], 1)
    return _Program(np.broadcast_to(served, shape), *options)


def _solved(draw: Draw, rates: np.ndarray, of_peak: bool) -> float:
    options = (draw.limits is not None, draw.error is not None, of_peak)
    return _built(draw.served_by.tobytes(), draw.channels.shape, *options).solve(draw, rates)


def least_power(draw: Draw, rates: np.ndarray) -> float:
    """The least total power for these rates `[user]`, or infinity if nothing reaches them."""
    return _solved(draw, rates, of_peak=False) * draw.power.max()


def max_min(draw: Draw, tolerance_db: float = 0.002) -> float:
    """The largest common R / w, within this tolerance in the SINR of the heaviest user."""
    top = draw.weights.max()
    alone = (np.linalg.norm(draw.channels, axis=-1) * draw.served_by).sum(-1) ** 2
    high = 10 * np.log10(2 ** (top * (np.log2(1 + alone) / draw.weights).min()) - 1)
    low = min(high - 30, -10)

    def level(sinr_db: float) -> float:
        return float(np.log2(1 + 10 ** (sinr_db / 10)) / top)

    while high - low > 2 * tolerance_db:
        middle = (low + high) / 2
        is_feasible = _solved(draw, level(middle) * draw.weights, of_peak=True) <= 1
        low, high = (middle, high) if is_feasible else (low, middle)
    return level((low + high) / 2)
