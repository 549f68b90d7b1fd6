"""The classical methods against the literal equations and outside references."""

import numpy as np
import pytest

import deepfp_jax as dfp
from tests import literal
from tests.literal import herm
from tests.support import SHARED, cell_power, channels, needs_shared, normal

WEIGHTS = np.array([[1.0, 0.4], [0.7, 0.2]])
POWER = np.array([100.0, 30.0])
NOISE = np.array([[1e-8, 3e-8], [2e-8, 1e-8]])


def physical(tx, gain=5e-5):
    h = gain * channels(1, rx=3, tx=tx)
    start = literal.scale(100 * normal(2, 2, 2, tx, 2), POWER)
    return h, start, dfp.Problem(h, POWER, NOISE, WEIGHTS)


@pytest.mark.parametrize(
    ("tx", "gain"),
    [(4, 5e-5), (12, 5e-5), (12, 1e-2)],
    ids=["full rank", "rank-deficient L", "high SNR"],
)
def test_wmmse_is_algorithm_1(tx, gain):
    h, v, problem = physical(tx, gain)
    found = dfp.solve(problem, "fp", init=v, iterations=3, precision="double")
    for _ in range(3):
        v = literal.fp_step(h, v, POWER, NOISE, WEIGHTS)
    np.testing.assert_allclose(found.beamformers, v, atol=1e-6)


@pytest.mark.parametrize("tx", [4, 12])
def test_wmmse_leaves_a_slack_budget_unspent_even_where_l_is_singular(tx):
    h, v, _ = physical(tx, 1e-2)
    weights = np.array([[1.0, 0.0], [0.0, 0.0]])  # L has rank 2.
    problem = dfp.Problem(h, POWER, NOISE, weights)
    found = dfp.solve(problem, "wmmse", init=v / 10, iterations=3, precision="double")
    v = v / 10
    for _ in range(3):
        v = literal.fp_step(h, v, POWER, NOISE, weights)
    assert 0 < cell_power(v)[0] < POWER[0] / 2
    np.testing.assert_allclose(found.beamformers, v, atol=1e-6)


@pytest.mark.parametrize(("bound", "norm"), [("eigenvalue", 2), ("frobenius", "fro")])
def test_fastfp_is_algorithm_2(bound, norm):
    h, v, problem = physical(12)
    found = dfp.solve(problem, "fastfp", init=v, iterations=5, precision="double", bound=bound)
    for _ in range(5):
        v = literal.fastfp_step(h, v, POWER, NOISE, WEIGHTS, norm)
    np.testing.assert_allclose(found.beamformers, v, atol=1e-9)
    rates = literal.quantities(h, v, NOISE, WEIGHTS)[-1]
    np.testing.assert_allclose(found.rates, rates, atol=1e-9)
    assert found.wsr == pytest.approx((WEIGHTS * rates).sum())


def test_momentum_steps_from_the_extrapolated_point():
    h, v, problem = physical(4)
    found = dfp.solve(problem, "fastfp-momentum", init=v, iterations=5, precision="double")
    previous = v
    for t in range(5):
        ahead = v + max(t - 1, 0) / (t + 2) * (v - previous)
        previous, v = v, literal.fastfp_step(h, ahead, POWER, NOISE, WEIGHTS)
    np.testing.assert_allclose(found.beamformers, v, atol=1e-9)


@pytest.mark.parametrize("tx", [3, 12])
def test_reduced_wmmse_equals_wmmse_sc_and_both_ascend(tx):
    problem = dfp.Problem(channels(cells=1, users=3, tx=tx), 20.0, 1.0, [1, 0.5, 0.2])
    reduced, plain = (
        dfp.solve(problem, name, iterations=20, precision="double", trace=True)
        for name in ("rwmmse", "wmmse-sc")
    )
    np.testing.assert_allclose(reduced.beamformers, plain.beamformers, atol=1e-9)
    assert (np.diff(plain.trace) > -1e-12).all()


def test_linear_precoders_match_their_formulas():
    h = channels(cells=1, tx=6)
    problem, rows = dfp.Problem(h, 8.0, 0.5), h.reshape(4, 6)
    for name, alpha in [("zf", 0), ("rzf", 4 * 0.5 / 8)]:
        g = herm(rows) @ np.linalg.inv(rows @ herm(rows) + alpha * np.eye(4))
        g *= np.sqrt(8 / 4) / np.linalg.norm(g, axis=0)
        found = dfp.solve(problem, name, precision="double").beamformers
        np.testing.assert_allclose(np.hstack(list(found[0])), g, atol=1e-9)
    matched = dfp.solve(problem, "mrt", precision="double").beamformers[0]
    singular = np.linalg.svd(h[0, :, 0])[2][:, :2]
    np.testing.assert_allclose(abs(singular @ matched), [np.sqrt(2) * np.eye(2)] * 2, atol=1e-9)


@needs_shared
@pytest.mark.parametrize("iterations", [1, 10, 100])
def test_fastfp_matches_the_authors_program(iterations):
    stored = np.load(SHARED / "reference" / "fastfp.npz")
    problem = dfp.Problem(*(stored[name] for name in ("channels", "power", "noise", "weights")))
    found = dfp.solve(
        problem, "fastfp", init=stored["init"], iterations=iterations, precision="double"
    )
    wanted = stored[f"beamformers_{iterations}"]
    np.testing.assert_allclose(found.beamformers, wanted, rtol=0, atol=1e-9)
    assert found.wsr == pytest.approx(stored[f"wsr_{iterations}"], abs=1e-9)
