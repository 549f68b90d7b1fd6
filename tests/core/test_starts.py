"""Several starts, on single-antenna links whose best on/off pattern is found by trying all."""

import itertools

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import normal

H = normal(0, 24, 6, 1, 6, 1, 1)
PROBLEM = dfp.Problem(H, 100.0, 1.0)


def best_pattern():
    patterns = 10.0 * np.array(list(itertools.product([0, 1], repeat=6)))
    return dfp.rates(PROBLEM, patterns[:, None, :, None, None, None]).sum((-2, -1)).max(0)


@pytest.mark.parametrize("method", ["wmmse", "deepfp-plus"])
@pytest.mark.slow
def test_more_starts_are_never_worse_and_come_near_the_optimum(method):
    one, many = dfp.solve(PROBLEM, method), dfp.solve(PROBLEM, method, starts=32, trace=True)
    assert (many.wsr >= one.wsr * (1 - 1e-5)).all()
    if method == "wmmse":
        assert (many.wsr > 1.02 * one.wsr).any()
    else:  # Its search leaves more starts nothing to find.
        assert (one.wsr > 0.99 * best_pattern()).all()
    assert (many.wsr / best_pattern()).mean() > 0.99
    np.testing.assert_array_equal(many.trace[:, -1], many.wsr)
    np.testing.assert_allclose(dfp.rates(PROBLEM, many.beamformers), many.rates, atol=1e-3)


@pytest.mark.slow
def test_starts_follow_the_key_and_the_objective_also_under_jit():
    def solve(key, starts=12):
        options = {"objective": "proportional-fair", "iterations": 3, "precision": "single"}
        return dfp.solve(PROBLEM, "fastfp", init="random", starts=starts, key=key, **options)

    first, same, other = solve(1), solve(1), solve(2)
    np.testing.assert_array_equal(first.beamformers, same.beamformers)
    assert not np.allclose(first.beamformers, other.beamformers)
    np.testing.assert_allclose(jax.jit(solve)(jax.random.key(1)).rates, first.rates, atol=1e-4)
    gain = np.log(first.rates / solve(1, starts=1).rates).sum((1, 2))
    assert gain.min() > -1e-4
    assert gain.max() > 0.1


def test_the_flag_reaches_the_solver(tmp_path, cli):
    np.save(tmp_path / "h.npy", H)
    flags = ("--power", 100, "--noise", 1, "--method", "wmmse", "--starts", 32)
    printed = cli("solve", tmp_path / "h.npy", *flags).out
    assert f"mean {dfp.solve(PROBLEM, 'wmmse', starts=32).wsr.mean():.4f}" in printed
