"""Each condition of a problem against a literal NumPy version of its definition."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deepfp_jax as dfp
from deepfp_jax.algorithms import wmmse
from deepfp_jax.conditions import budgets
from tests import literal
from tests.support import assert_within_budgets, channels, normal

POWER, NOISE = np.array([4.0, 2.0]), np.array([[0.5, 1.0], [2.0, 0.3]])
WEIGHTS = np.array([[1.0, 0.4], [2.0, 0.7]])
ERROR = 0.1 * abs(normal(5, 2, 2, 2)) ** 2


def start(tx=4):
    return literal.scale(normal(2, 2, 2, tx, 2), POWER / 2)


def test_rates_are_the_mean_over_each_subband_with_the_error_as_noise():
    h, v = channels(batch=(2, 5)), normal(1, 2, 2, 2, 2, 4, 2)
    error = ERROR * np.array([1, 3])[:, None, None, None]
    problem = dfp.Problem(h, POWER, NOISE, subband=3, csi_error=error, antenna_power=1e-3)
    assert problem.batch_shape == (2, 2)
    found = dfp.rates(problem, v)
    for drop, band in np.ndindex(2, 2):
        part = h[drop, 3 * band : 3 * band + 3]
        wanted = literal.band_rates(part, v[drop, band], NOISE, error[band])
        np.testing.assert_allclose(found[drop, band], wanted, rtol=1e-10)
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(dfp.rates)(problem, v), found, rtol=1e-10)


def test_the_rate_with_an_error_is_below_the_mean_rate_over_that_error():
    h, v = channels(), start()
    bound = dfp.rates(dfp.Problem(h, POWER, NOISE, csi_error=ERROR), v)
    true = h + np.sqrt(ERROR)[..., None, None] * normal(7, 2000, *h.shape)
    drawn = dfp.rates(dfp.Problem(true, POWER, NOISE), v)
    assert (bound < drawn.mean(0) - 3 * drawn.std(0) / 2000**0.5).all()


@pytest.mark.parametrize(
    ("tx", "limited"), [(3, False), (3, True), (17, True)], ids=["budget", "few", "many antennas"]
)
def test_a_wmmse_step_maximises_the_literal_surrogate(tx, limited, monkeypatch):
    h, v = channels(batch=(2,), tx=tx), start(tx)
    limits = np.broadcast_to(POWER[:, None], (2, tx))
    if limited:  # Some bind, and so does the budget.
        limits = limits * np.linspace(0.6, 2.5, tx) / tx
        v = (
            v
            * np.sqrt((limits / (abs(v) ** 2).sum((1, 3))).min(-1).clip(0, 1))[:, None, None, None]
        )
    conditions = {"subband": 2, "csi_error": ERROR, "antenna_power": limits if limited else None}
    problem = dfp.Problem(h, POWER, NOISE, WEIGHTS, **conditions)
    step = functools.partial(dfp.solve, problem, "wmmse", init=v, iterations=1, precision="double")
    chosen = step()  # Under antenna limits, it may take a rescaled update that gains more.
    monkeypatch.setattr(wmmse, "_rescales", lambda _: False)
    exact = step()
    assert chosen.wsr >= exact.wsr - 1e-9
    found = exact.beamformers[0]
    lam, big_l = literal.band_system(h, v, NOISE, WEIGHTS, ERROR)
    for cell in range(2):
        wanted = literal.best_within(lam[cell], big_l[cell], POWER[cell], limits[cell])
        np.testing.assert_allclose(found[cell], wanted, atol=2e-3 if limited else 1e-5)


def test_a_fastfp_step_follows_the_literal_gradient():
    h, v = channels(batch=(2,)), start()
    problem = dfp.Problem(h, POWER, NOISE, WEIGHTS, subband=2, csi_error=ERROR)
    found = dfp.solve(problem, "fastfp", init=v, iterations=1, precision="double").beamformers[0]
    lam, big_l = literal.band_system(h, v, NOISE, WEIGHTS, ERROR)
    bound = np.linalg.norm(big_l, 2, axis=(1, 2))[:, None, None, None]
    wanted = literal.scale(v + (lam - big_l[:, None] @ v) / bound, POWER)
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@given(st.lists(st.floats(0.01, 1), min_size=3, max_size=3), st.floats(0.1, 2), st.integers(0, 99))
def test_the_projection_is_the_nearest_point_within_all_limits(limits, size, seed):
    v, limits = size * normal(seed, 1, 1, 3, 1), np.array([limits])
    with jax.enable_x64():
        found = jax.jit(budgets.project)(v.mT, limits).mT
    np.testing.assert_allclose(
        found[0], literal.best_within(v[0], np.eye(3), 1, limits[0]), atol=1e-4
    )


def test_conditions_that_ask_nothing_change_nothing():
    h = channels(batch=(2,))
    plain = dfp.solve(dfp.Problem(h, POWER, NOISE), "wmmse")
    same = dfp.solve(dfp.Problem(h, POWER, NOISE, subband=1), "wmmse", objective="sum-rate")
    np.testing.assert_array_equal(same.beamformers, plain.beamformers)
    repeated = np.repeat(h, 2, axis=0)
    idle = dfp.Problem(repeated, POWER, NOISE, subband=2, csi_error=0, antenna_power=10)
    found = dfp.solve(idle, "wmmse", min_rate=0, max_rate=np.inf)
    np.testing.assert_allclose(found.wsr, plain.wsr, rtol=2e-4)


def test_one_user_reaches_the_closed_form_capacity_under_antenna_limits():
    """With one receive antenna, each antenna sends at its limit and in phase."""
    h, limits = normal(0, 3, 1, 1, 1, 1, 5), np.array([0.3, 0.1, 0.0, 0.2, 0.15])
    problem = dfp.Problem(h, 1.0, 0.1, antenna_power=limits)
    found = dfp.solve(problem, "wmmse", iterations=500)
    capacity = np.log2(1 + (abs(h) * np.sqrt(limits)).sum(-1).ravel() ** 2 / 0.1)
    np.testing.assert_allclose(found.wsr, capacity, rtol=1e-3)
    assert_within_budgets(problem, found.beamformers)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({"subband": 0}, "whole number of at least 1"),
        ({"subband": 2.0}, "whole number"),
        ({"csi_error": -10}, "not in dB"),
        ({"csi_error": np.nan}, "finite"),
        ({"csi_error": np.ones((2, 3, 2))}, r"give a scalar or \(2, 2, 2\)"),
        ({"subband": 4, "csi_error": np.ones((4, 2, 2, 2))}, "in subbands of 4"),
        ({"antenna_power": np.ones(3)}, r"\(2, 4\)"),
        ({"antenna_power": -3}, "dBm"),
    ],
)
def test_bad_conditions_are_named(conditions, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.Problem(channels(batch=(4,)), 1.0, 1.0, **conditions)


def test_a_subband_needs_a_frequency_axis():
    with pytest.raises(dfp.InputError, match="frequency axis"):
        dfp.Problem(channels(), 1.0, 1.0, subband=2)
