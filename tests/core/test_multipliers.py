"""The search on Cholesky factors ends where bisection on an exact pseudo-inverse does."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from deepfp_jax.core import multipliers
from tests.support import normal


def exact(matrix, rhs, load):
    def solution(eta):
        return rhs @ np.linalg.pinv(matrix + (load + eta) * np.eye(len(matrix)), 1e-10, True)

    def excess(eta):
        return np.linalg.norm(solution(eta)) - 1

    return solution(0 if excess(0) <= 0 else brentq(excess, 0, 1e9, xtol=1e-14))


@pytest.mark.parametrize(("kind", "error"), [(np.complex64, 2e-4), (np.complex128, 1e-8)])
@pytest.mark.parametrize("rank", [9, 3], ids=["regular", "singular"])
def test_from_any_guess_for_tight_and_slack_budgets(kind, error, rank):
    factor = normal(0, 4, rank, 6)
    matrix = factor.conj().mT @ factor
    rhs = factor[:, :2] * np.array([1e3, 3, 0.1, 0])[:, None, None]
    real = np.finfo(kind).dtype
    solve = jax.jit(multipliers.within_budget)
    for load in (0, 0.3):
        wanted = [exact(*cell, load) for cell in zip(matrix, rhs, strict=True)]
        for guess in (0, 1, 1e12, np.nan):
            levels = (np.full(4, x, real) for x in (load, guess))
            with jax.enable_x64():
                found, _ = solve(matrix.astype(kind), rhs.astype(kind), None, *levels)
            np.testing.assert_allclose(found, wanted, atol=error)


def test_a_good_guess_needs_one_factor():
    factor = jax.numpy.asarray(normal(0, 3, 9, 6))
    matrix, rhs, none = factor.conj().mT @ factor, 30 * factor[:, :2], jax.numpy.zeros(3)
    _, eta = multipliers.within_budget(matrix, rhs, None, None, none)
    counts = [multipliers._search(matrix, rhs, None, none, x).factors for x in (1.001 * eta, none)]
    assert counts[0] == 1 < counts[1]
