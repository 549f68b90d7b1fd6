"""What an expert writes for a goal of their own in one cell: SLSQP, or convex programs in cvxpy.

All work at power = noise = 1, on users H `[user, tx]` and further receivers G `[probe, tx]`.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

_MOST_PROGRAMS, _TOLERANCE = 200, 1e-5
_SLACK_PRICE = 1e3  # in nats, for a beam gain that is missing altogether


def rates(H: Any, W: Any, xp: Any = np) -> Any:
    heard = abs(H @ W) ** 2
    own = xp.diagonal(heard)
    return xp.log2(1 + own / (1 + (heard * (1 - np.eye(len(own)))).sum(-1)))


def overheard(G: Any, W: Any, xp: Any = np) -> Any:
    """The rate of each stream at the one eavesdropper."""
    return rates(xp.tile(G, (W.shape[-1], 1)), W, xp)


def scored(goal: str, H: Any, G: Any, level: Any, W: Any, xp: Any = np) -> tuple[Any, Any]:
    """The objective, and the room in each constraint as a share of its level."""
    value, received = rates(H, W, xp).sum(), (abs(G @ W) ** 2).sum(-1)
    room = {"gains": received / level - 1, "limits": 1 - received / level}.get(goal, xp.zeros(0))
    if goal == "secrecy":
        value -= overheard(G, W, xp).sum()
    return value, xp.append(room, 1 - (abs(W) ** 2).sum())


def slsqp(goal: str, H: np.ndarray, G: np.ndarray, level: float, start: np.ndarray) -> np.ndarray:
    """With exact derivatives, compiled, and found once for each point."""
    evaluate = _with_derivatives(goal)

    @functools.lru_cache(maxsize=1)
    def at(x: bytes) -> np.ndarray:
        return np.asarray(evaluate(np.frombuffer(x), H, G, level))

    def part(*index: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: at(x.tobytes())[index].copy()

    rest = slice(1, None)
    constraints = {"type": "ineq", "fun": part(rest, 0), "jac": part(rest, rest)}
    with jax.enable_x64():
        found = minimize(
            part(0, 0),
            np.stack([start.real, start.imag]).ravel(),
            jac=part(0, rest),
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": 1000, "ftol": 1e-6},
        )
    return _precoder(found.x, len(H))


@functools.cache
def _with_derivatives(goal: str) -> Callable[..., jax.Array]:
    def values(x: jax.Array, H: jax.Array, G: jax.Array, level: float) -> jax.Array:
        value, room = scored(goal, H, G, level, _precoder(x, len(H)), jnp)
        return jnp.append(-value, room)

    return jax.jit(lambda *given: jnp.column_stack([values(*given), jax.jacrev(values)(*given)]))


def _precoder(x: Any, users: int) -> Any:
    real, imaginary = x.reshape(2, -1, users)
    return real + 1j * imaginary


class _Approximation:
    """One convex inner approximation, built once with parameters for its numbers.

    An SINR |h w|^2 / b is bounded below by its tangent in w and b, as in Tran, Hanif, Tolli and
    Juntti, IEEE Signal Process. Lett., 2012. Each quantity is in units of its present value.
    """

    def __init__(self, goal: str, users: int, probes: int, tx: int) -> None:
        self.goal, self.W = goal, cp.Variable((2 * tx, users))
        self.heard, self.noise = cp.Parameter((2 * users, 2 * tx)), cp.Parameter(users)
        self.tangent, self.sinr = cp.Parameter((2 * tx, users)), cp.Parameter(users)
        self.one, self.probed = cp.Parameter(users), cp.Parameter((2 * probes, 2 * tx))
        count = users if goal == "secrecy" else probes
        self.slopes, self.offsets = cp.Parameter((count, self.W.size)), cp.Parameter(count)

        b, others = cp.Variable(users), cp.multiply(self.heard @ self.W, _off_diagonal(users))
        rules = [cp.norm(self.W, "fro") <= 1]
        rules += [cp.sum_squares(others[k::users]) + self.noise[k] <= b[k] for k in range(users)]
        signal = cp.sum(cp.multiply(self.tangent, self.W), 0)
        nats = cp.sum(cp.log(self.one + signal - cp.multiply(self.sinr, b)))
        received = self.probed @ self.W
        linearised = self.slopes @ cp.vec(self.W, order="C") + self.offsets
        if goal == "limits":
            rules += [cp.norm(received[n::probes], "fro") <= 1 for n in range(probes)]
        elif goal == "gains":
            nats -= _SLACK_PRICE * cp.sum(cp.pos(1 - linearised))
        else:
            nats += cp.sum(cp.log(linearised)) - users * cp.sum_squares(received)
        self.problem = cp.Problem(cp.Maximize(nats), rules)

    def improved(self, H: np.ndarray, G: np.ndarray, level: float, W: np.ndarray) -> np.ndarray:
        users, heard = len(H), H @ W
        total = 1 + (abs(heard) ** 2).sum(-1)
        own = np.diagonal(heard)
        noise = total - abs(own) ** 2
        self.heard.value, self.noise.value = _real_rows(H / noise[:, None] ** 0.5), 1 / noise
        self.tangent.value = _stacked(2 * H.conj().T * own / total)
        self.sinr.value, self.one.value = abs(own) ** 2 / total, noise / total

        received = G @ W
        slopes = _stacked(2 * G.conj()[:, :, None] * received[:, None])
        powers, ones, unit = abs(received) ** 2, 0, np.full(len(G), level)
        if self.goal == "secrecy":
            level, others = 1 + powers.sum(), 1 - np.eye(users)
            slopes, powers, ones = slopes * others[:, None], powers * others, 1
            unit = 1 + powers.sum(-1)
        self.probed.value = _real_rows(G / level**0.5)
        self.slopes.value = slopes.reshape(len(unit), -1) / unit[:, None]
        self.offsets.value = (ones - powers.sum(-1)) / unit
        return _solved(self.problem, self.W, W)


def successive(
    goal: str, H: np.ndarray, G: np.ndarray, level: float, start: np.ndarray
) -> np.ndarray:
    program, W, before = _built(goal, len(H), *G.shape), start, -np.inf
    for _ in range(_MOST_PROGRAMS):
        W = program.improved(H, G, level, W)
        if abs((value := scored(goal, H, G, level, W)[0]) - before) <= _TOLERANCE * abs(value):
            break
        before = value
    return W


def least_power(H: np.ndarray, G: np.ndarray, sinr: float, limit: float) -> np.ndarray:
    """The optimum of a second-order cone program, or zero if there is none."""
    W = cp.Variable((2 * H.shape[1], len(H)))
    heard, received = _real_rows(H) @ W, _real_rows(G / limit**0.5) @ W
    others = cp.multiply(heard, _off_diagonal(len(H)))
    rules = [cp.norm(W, "fro") <= 1]
    rules += [cp.norm(received[n :: len(G)], "fro") <= 1 for n in range(len(G))]
    for k in range(len(H)):
        noise = cp.hstack([others[k], others[k + len(H)], np.ones(1)])
        rules.append(sinr**0.5 * cp.norm(noise) <= heard[k, k])
    return _solved(cp.Problem(cp.Minimize(cp.norm(W, "fro")), rules), W, 0 * H.T)


_built = functools.cache(_Approximation)


def _solved(problem: cp.Problem, W: cp.Variable, otherwise: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # "Solution may be inaccurate"
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return otherwise
    return otherwise if W.value is None else _precoder(W.value, W.shape[1])


def _real_rows(rows: np.ndarray) -> np.ndarray:
    return np.block([[rows.real, -rows.imag], [rows.imag, rows.real]])


def _stacked(columns: np.ndarray) -> np.ndarray:
    return np.concatenate([columns.real, columns.imag], -2)


def _off_diagonal(users: int) -> np.ndarray:
    return np.tile(1 - np.eye(users), (2, 1))
