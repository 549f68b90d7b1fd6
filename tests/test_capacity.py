"""`sum_capacity`, against closed forms and cvxpy."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_bounds(found, capacity):
    assert (capacity <= found).all() and (found <= (1 + 1e-4) * capacity).all()


def test_one_antenna_serves_only_the_best_user_in_any_unit():
    H, noise, powers = 1e-6 * normal(0, 5, 3, 1), np.array([1, 2, 3]) * 1e-12, np.logspace(-9, 9, 7)
    H[0] = 0
    best = powers[:, None] * (abs(H[..., 0]) ** 2 / noise).max(-1)
    assert_bounds(dfp.sum_capacity(H, powers[:, None], noise), np.log1p(best) / np.log(2))


def test_one_user_gets_water_filling_and_no_precoder_more():
    H = np.linalg.qr(normal(1, 3, 3))[0] @ np.diag([2.0, 1.0, 0.1]) @ np.eye(3, 5)
    found = dfp.sum_capacity(H.conj().T, 1.0, 1.0, layout="tx rx", conjugate=True)
    assert_bounds(found, np.log2(4.5 * 1.125))
    assert found >= dfp.precode(H, 1.0, 1.0, layout="rx tx", method="wmmse", streams=3).rates.sum()


@pytest.mark.slow
def test_it_is_cvxpys_optimum_and_above_the_default():
    from benchmarks import uplink

    for row in uplink.capacity(4):
        low, high = row["% over cvxpy"]
        assert 0 < low <= high < 0.01 and row["below the default"] == 0


def test_bad_input_is_named():
    with pytest.raises(dfp.InputError, match="power holds inf"):
        dfp.sum_capacity(np.eye(2), np.inf, 1.0)
    with pytest.raises(dfp.InputError, match="outside jit"):
        jax.jit(dfp.sum_capacity)(np.eye(2), 1.0, 1.0)
