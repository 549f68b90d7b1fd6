"""Draws on which a fixed number of layers ends far short, with the values that are right."""

import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import SHARED, needs_shared

pytestmark = [pytest.mark.slow, needs_shared]


def stored(name):
    return np.load(SHARED / "channels" / "hard-goals" / name)


@pytest.mark.parametrize(
    ("name", "objective", "least"),
    [
        ("narrow_fair", "proportional-fair", 2.33),
        ("overloaded_fair", "proportional-fair", 2.36),
        ("three_cells_max_min", "max-min", 5.68),
    ],
)
def test_fair_objectives(name, objective, least):
    found = dfp.solve(dfp.Problem(stored(f"{name}.npz")["channels"], 1.0, 1.0), objective=objective)
    rates = found.rates.reshape(4, -1)
    values = rates.min(-1) if objective == "max-min" else np.exp(np.log(rates).mean(-1))
    assert values.mean() >= least


def test_a_cell_free_network_at_high_snr():
    H = stored("cell_free_high_snr.npy")[..., None, :]
    mask = dfp.choose_clusters(H, strongest=8)
    assert dfp.solve(dfp.Problem.from_users(H, 1, 4e-15, served_by=mask)).wsr.mean() >= 212.9


def test_targets_on_a_large_array():
    file = stored("large_array_floors.npz")
    floored = dfp.precode(file["H"], 10, 1, min_rate=file["floor"])
    assert (floored.status == dfp.Status.OK).all()
    fair = dfp.precode(file["H"], 10, 1, objective="max-min")
    np.testing.assert_allclose(fair.rates.min(-1), file["max_min_rate"], rtol=1e-3)


def test_a_cap_on_streams():
    file = stored("stream_cap.npz")
    found = dfp.precode(file["H"], 100, 1, max_streams=4)
    assert found.rates.sum(-1).mean() >= (1 - 1e-4) * file["best_zero_forcing"].mean()


@pytest.mark.parametrize("power", [np.inf, 1e30])
def test_the_least_power_with_no_budget(power):
    H = stored("no_budget.npy")
    found = dfp.precode(H, power, 1, objective="min-power", min_rate=np.log2(11))
    assert (abs(found.precoder) ** 2).sum((-2, -1)).mean() == pytest.approx(131.64, rel=1e-3)


def test_one_user_reaches_its_capacity_with_the_streams_that_the_warning_names():
    file = stored("rank_default.npz")
    with pytest.warns(RuntimeWarning, match="pass streams=3"):
        dfp.precode(file["H"], 100, 1, layout="rx tx")
    found = dfp.precode(file["H"], 100, 1, layout="rx tx", streams=3)
    assert found.rates.mean() == pytest.approx(file["capacity"].mean(), rel=1e-3)
