"""Objectives, floors and caps, on parallel links whose optima a general-purpose solver finds."""

import jax
import numpy as np
import pytest
from scipy import optimize

import deepfp_jax as dfp
from tests.support import channels

GAINS, WEIGHTS = np.array([200.0, 20.0, 2.0]), np.array([1.0, 2.0, 0.5])
NO_FLOOR, NO_CAP = np.zeros(3), np.full(3, np.inf)
UTILITIES = {
    "sum-rate": lambda rates: WEIGHTS @ rates,
    "proportional-fair": lambda rates: np.exp(np.average(np.log(rates), weights=WEIGHTS)),
    "max-min": lambda rates: (rates / WEIGHTS).min(),
}


def parallel(gains=GAINS, weights=WEIGHTS):
    return dfp.Problem(np.diag(np.sqrt(gains)).reshape(1, 3, 1, 1, 3), 1.0, 1.0, weights)


def solved(problem, objective="sum-rate", floors=NO_FLOOR, caps=NO_CAP):
    goal = {"objective": objective, "min_rate": floors, "max_rate": caps}
    return dfp.solve(problem, "wmmse", iterations=500, **goal)


def best_rates(objective, floors, caps):
    """Over the three rates and, for max-min, their least weighted value."""

    def utility(x):
        return x[3] if objective == "max-min" else UTILITIES[objective](x[:3])

    def slack(x):
        return [1 - ((2 ** x[:3] - 1) / GAINS).sum(), *(x[:3] - WEIGHTS * x[3])]

    bounds = [*zip(np.maximum(floors, 1e-9), caps, strict=True), (0, None)]
    rules = {"type": "ineq", "fun": slack}
    found = optimize.minimize(
        lambda x: -utility(x), [0.1] * 4, bounds=bounds, constraints=rules, tol=1e-12
    )
    return found.x[:3]


@pytest.mark.parametrize("objective", UTILITIES)
@pytest.mark.parametrize(
    ("floors", "caps"),
    [(NO_FLOOR, NO_CAP), ([0, 0, 1.2], NO_CAP), ([0, 0, 0.7], [2.5, np.inf, np.inf])],
    ids=["free", "floor", "both"],
)
def test_the_optimum_of_each_goal_is_reached(objective, floors, caps):
    found = solved(parallel(), objective, floors, caps)
    assert found.status == dfp.Status.OK
    assert (found.rates >= np.multiply(floors, 0.999)).all()
    ours, best = np.minimum(found.rates[0], caps), best_rates(objective, floors, caps)
    assert UTILITIES[objective](ours) == pytest.approx(UTILITIES[objective](best), rel=3e-3)
    assert found.wsr == pytest.approx(WEIGHTS @ found.rates[0])


def test_floors_out_of_reach_are_reported_and_missed_by_the_least_share():
    fairest = best_rates("max-min", NO_FLOOR, NO_CAP)
    near, far = (solved(parallel(), floors=share * fairest) for share in (0.8, 1.2))
    assert (near.status, far.status) == (dfp.Status.OK, dfp.Status.MIN_RATE_UNMET)
    np.testing.assert_allclose(far.rates[0], fairest, rtol=0.01)
    assert "lower floors" in dfp.Status.MIN_RATE_UNMET.advice
    assert list(dfp.Status) == [0, 1, 2, 3, 4, 5, 6]
    assert dfp.Status.MIN_RATE_UNMET == 4


@pytest.mark.parametrize("objective", ["proportional-fair", "max-min"])
def test_users_with_no_channel_or_no_weight_are_left_out(objective):
    absent = solved(parallel(gains=GAINS * [1, 1, 0]), objective, floors=np.full(3, 0.1))
    unwanted = solved(parallel(weights=WEIGHTS * [1, 1, 0]), objective)
    assert absent.status == dfp.Status.OK
    assert absent.rates[0, :2].min() > 1
    np.testing.assert_allclose(absent.rates, unwanted.rates, atol=0.01)


def test_a_floor_holds_for_a_user_with_no_weight():
    found = solved(parallel(weights=WEIGHTS * [1, 1, 0]), floors=np.array([0, 0, 0.5]))
    assert found.rates[0, 2] == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_everything_at_once_is_the_same_under_jit_and_vmap():
    h, floors = channels(batch=(2, 3)).astype(np.complex64), np.array([0.2, 9.0])

    def solve(h, floor):
        problem = dfp.Problem(h, 9.0, 1.0, subband=2, csi_error=0.02, antenna_power=2.5)
        goal = {"objective": "proportional-fair", "min_rate": floor, "max_rate": 9.0}
        return dfp.solve(problem, "wmmse", iterations=20, **goal)

    plain, mapped = solve(h, floors[:, None, None, None]), jax.jit(jax.vmap(solve))(h, floors)
    np.testing.assert_allclose(mapped.rates, plain.rates, rtol=5e-3)
    assert mapped.status.tolist() == plain.status.tolist() == [[0, 0], [4, 4]]


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"objective": "fair"}, "proportional-fair"),
        ({"min_rate": -1}, "zero or more"),
        ({"min_rate": np.inf}, "finite"),
        ({"max_rate": np.nan}, "finite"),
        ({"min_rate": np.ones(3)}, r"give a scalar or \(2, 2\)"),
        ({"min_rate": [1, 3], "max_rate": 2}, r"3 is above max_rate 2 at index \(1,\); lower"),
    ],
)
def test_bad_goals_are_named(goal, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.solve(dfp.Problem(channels(), 1.0, 1.0), "wmmse", **goal)


@pytest.mark.slow
def test_the_default_method_nears_wmmse_under_every_condition_at_once():
    h = channels(batch=(6, 4))
    problem = dfp.Problem(h, 100.0, 1.0, subband=4, csi_error=1e-2, antenna_power=30.0)
    goal = {"objective": "proportional-fair", "min_rate": 0.5, "max_rate": 7.4}
    ours, wmmse = (dfp.solve(problem, method, **goal) for method in ("deepfp-plus", "wmmse"))
    assert (ours.status == dfp.Status.OK).all()
    assert np.exp(np.log(ours.rates / wmmse.rates).mean()) > 0.97
