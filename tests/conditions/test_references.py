"""Each condition against figures from an independent program."""

import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import SHARED, assert_within_budgets, needs_shared

pytestmark = needs_shared
POWER, NOISE = 10**4.3, 10**-9.4


@pytest.fixture(scope="module")
def band():
    path = SHARED / "channels" / "sionna_uma_band.npy"
    loaded = dfp.load_channels(path, layout="sionna", serving="blocks", power=POWER, noise=NOISE)
    return loaded.problem.channels[:, 0]


@pytest.fixture(scope="module")
def optima():
    return np.load(SHARED / "reference" / "optima.npz")


@pytest.mark.parametrize(
    ("condition", "listed"),
    [
        ("subband", [343.3, 300.3, 327.3]),
        ("own links", [257.1, 245.6, 287.8]),
        ("antenna limits", [383.7, 326.9, 361.8]),
        ("fairness", [3.863, 3.217, 5.584]),
    ],
)
@pytest.mark.slow
def test_3gpp_drops(band, condition, listed):
    h, own = band[:, 1], np.eye(21)[:, None]
    problem = true = dfp.Problem(h, POWER, NOISE)
    if condition == "subband":
        problem = true = dfp.Problem(band, POWER, NOISE, subband=4)
    elif condition == "own links":
        error = (abs(h) ** 2).mean((-2, -1)) * (1 - own)
        problem = dfp.Problem(h * own[..., None, None], POWER, NOISE, csi_error=error)
    elif condition == "antenna limits":
        problem = dfp.Problem(h, POWER, NOISE, antenna_power=POWER / 16)
    fair = condition == "fairness"
    found = dfp.solve(problem, "wmmse", objective="proportional-fair" if fair else "sum-rate")
    assert_within_budgets(problem, found.beamformers)
    rates = dfp.rates(true, found.beamformers).reshape(3, -1)
    scores = np.exp(np.log(rates).mean(-1)) if fair else rates.sum(-1)
    assert (scores >= 0.99 * np.array(listed)).all()


def test_max_min_and_floors(optima):
    problem, best = dfp.Problem(optima["max_min_channels"], 1.0, 1.0), optima["max_min_rate"]
    fairest = dfp.solve(problem, "wmmse", objective="max-min", iterations=500)
    assert (fairest.rates.min((1, 2)) >= 0.99 * best).all()
    floors = np.multiply.outer([0.8, 1.2], best)[..., None, None]
    found = dfp.solve(problem, "wmmse", min_rate=floors, iterations=500)
    assert (found.rates[0] >= 0.999 * floors[0]).all()
    assert (found.status[0] == dfp.Status.OK).all()
    assert (found.status[1] == dfp.Status.MIN_RATE_UNMET).all()
    assert_within_budgets(problem, found.beamformers)


def test_the_default_method_on_max_min(optima):
    found = dfp.solve(dfp.Problem(optima["max_min_channels"], 1.0, 1.0), objective="max-min")
    assert (found.rates.min((1, 2)) / optima["max_min_rate"]).mean() >= 0.95


def test_per_antenna_capacity(optima):
    problem = dfp.Problem(optima["per_antenna_channels"], 1.0, 1.0, antenna_power=1 / 6)
    found = dfp.solve(problem, "wmmse", 3, iterations=500)
    assert (found.wsr >= 0.999 * optima["per_antenna_capacity"]).all()
    assert_within_budgets(problem, found.beamformers)
