"""A run that crawls at high SNR does not claim to have converged."""

import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import SHARED, needs_shared, normal


@pytest.mark.parametrize("origin", ["own", pytest.param("shared", marks=needs_shared)])
def test_a_run_below_rzf_is_not_converged(origin):
    h = normal(0, 1, 4, 1, 4, 128)
    if origin == "shared":
        h = np.load(SHARED / "channels" / "hard" / "massive_30db.npy")
    problem = dfp.Problem(h, 1000.0, 1.0)
    found = dfp.solve(problem, "wmmse", 1, tol=1e-3, trace=True)
    assert found.wsr < 0.99 * dfp.solve(problem, "rzf", 1).wsr
    assert np.diff(found.trace).min() < 1e-4 * found.wsr  # The last step alone would mislead.
    assert not found.converged
    assert "rzf as init" in dfp.Status(found.status).advice
    assert not dfp.solve(problem, "wmmse", 1).converged
