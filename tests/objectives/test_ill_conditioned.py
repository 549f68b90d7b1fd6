"""Convex targets on users that are hard to tell apart, against an independent fixed point."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import deepfp_jax as dfp
from benchmarks import ill_conditioned as ill
from tests.support import SHARED, needs_shared

OK, SHORT = dfp.Status.OK, dfp.Status.ITERATION_LIMIT
FEW = settings(max_examples=6)
SEEDS, SNRS = st.integers(0, 2**16), st.integers(20, 60)
KINDS = st.sampled_from([name for name in ill.KINDS if name.endswith("6 users, 4 antennas")])


def test_the_reference_gives_two_orthogonal_users_their_closed_form():
    H = np.diag([2.0, 1.0])[None] + 0j
    sinr, uplink = ill.best_sinr(H)
    assert sinr == pytest.approx(1 / (1 / 4 + 1))
    assert ill.least_power(H, sinr / 2, uplink) == pytest.approx(0.5)


@FEW
@given(KINDS, SEEDS, SNRS)
def test_max_min_is_solved(kind, seed, snr_db):
    status, short_db = ill.max_min(ill.draw(kind, 16, seed, snr_db))
    assert (status == OK).all()
    assert short_db.max() < 0.01


@pytest.mark.slow
@FEW
@given(KINDS, SEEDS, SNRS, st.sampled_from([0.2, 3.0]))
def test_feasible_targets_are_met_with_the_least_power(kind, seed, snr_db, below_db):
    status, excess_db = ill.min_power(ill.draw(kind, 16, seed, snr_db), below_db)
    assert (status == OK).all()
    assert abs(excess_db).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [4, 8, 16])
def test_no_answer_is_ok_and_short_however_few_its_iterations(iterations):
    H = ill.draw("Within 3°: 6 users, 8 antennas", 96, 0, 50)
    status, short_db = ill.max_min(H, method="duality", iterations=iterations)
    assert set(status) <= {OK, SHORT}
    assert short_db[status == OK].max(initial=0) < 0.05
    assert iterations > 4 or short_db.max() > 1


@pytest.mark.slow
def test_the_layers_answer_is_ok_only_if_duality_has_proved_it():
    H = ill.draw("Within 3°: 6 users, 8 antennas", 32, 0, 50)
    status, short_db = ill.max_min(H, iterations=2)
    assert (status == OK).all()
    assert short_db.max() < 0.01


@pytest.mark.slow
@needs_shared
def test_close_angles_get_their_optimum():
    H = np.load(SHARED / "channels" / "hard-goals" / "close_angles.npy")
    found = dfp.precode(H, 1e5, 1, objective="max-min")
    np.testing.assert_allclose(found.rates, 1.4445, atol=1e-3)
