"""With antennas to spare, one program serves every number of them, and the answers stay."""

import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks import kinds
from deepfp_jax.solving import padding, planning
from tests.support import (
    FIXTURES,
    assert_within_budgets,
    channels,
    compilations,
    needs_cpu,
    slow_except,
)

pytestmark = needs_cpu


def width_of(problem, method="deepfp-plus", **options):
    return planning.make_plan(problem, method, **options).plan.width


def assert_the_span_changes_nothing(monkeypatch, problem, method="deepfp-plus", **options):
    assert width_of(problem, method)
    found = dfp.solve(problem, method, precision="double", **options)
    monkeypatch.setattr(padding, "IN_SPAN", ())
    assert not width_of(problem, method)
    wanted = dfp.solve(problem, method, precision="double", **options)
    np.testing.assert_allclose(found.rates, wanted.rates, atol=1e-4)
    np.testing.assert_allclose(dfp.rates(problem, found.beamformers), found.rates, atol=1e-6)
    assert_within_budgets(problem, found.beamformers)
    return found


def test_a_sweep_over_antennas_compiles_one_program():
    dfp.solve(dfp.Problem(channels(batch=(3,), cells=1, users=4, rx=1, tx=9), 10.0, 1.0))
    with compilations() as compiled:
        for tx in (8, 16, 33, 128):
            H = channels(tx, batch=(3,), cells=1, users=4, rx=1, tx=tx)
            found = dfp.solve(problem := dfp.Problem(H, 10.0, 1.0))
            assert_within_budgets(problem, found.beamformers)
            heard = abs(H[:, 0, :, 0, 0] @ found.beamformers[:, 0, :, :, 0].mT) ** 2
            signal = np.diagonal(heard, 0, 1, 2)
            wanted = np.log2(1 + signal / (1 + heard.sum(-1) - signal))
            np.testing.assert_allclose(found.rates[:, 0], wanted, atol=1e-4)
    assert not compiled


@pytest.mark.parametrize("method", slow_except(padding.IN_SPAN, "deepfp-plus", "rzf-multicell"))
def test_each_method_gives_the_same_rates_in_the_span(method, monkeypatch):
    is_alone = method == "rwmmse"
    H = channels(batch=(2,), cells=1 if is_alone else 2, tx=14)
    problem = dfp.Problem(H, 3.0, 1.0, [1, 0.5], csi_error=None if is_alone else 0.02)
    assert_the_span_changes_nothing(monkeypatch, problem, method, iterations=3)


@pytest.mark.slow
def test_so_does_a_model_of_version_1(monkeypatch):
    problem = dfp.Problem(channels(batch=(2,), tx=14), 3.0, 1.0)
    assert_the_span_changes_nothing(monkeypatch, problem, model=FIXTURES / "plus-model-v1.npz")


@pytest.mark.slow
def test_a_hand_over_goes_on_from_the_same_beams(monkeypatch):
    H = 100 * kinds.line_of_sight(16, 5)(np.random.default_rng(0), 8)
    fair = {"objective": "proportional-fair"}
    found = dfp.solve(problem := dfp.Problem(H, 1.0, 1.0), **fair)
    assert width_of(problem) and "deepfp-plus, duality" in found.methods
    np.testing.assert_allclose(dfp.rates(problem, found.beamformers), found.rates, rtol=5e-3)
    layers = dfp.solve(problem, iterations=8, **fair)
    assert (np.log(found.rates).sum((1, 2)) > np.log(layers.rates).sum((1, 2)) - 0.03).all()


def test_what_depends_on_single_antennas_is_solved_on_all_of_them():
    H = channels(batch=(2,), cells=1, users=3, rx=1, tx=16)
    plain = dfp.Problem(H, 1.0, 1.0)
    assert width_of(plain) == width_of(plain, "wmmse", init="rzf") == 3
    assert not width_of(dfp.Problem(H, 1.0, 1.0, antenna_power=0.1))
    assert not width_of(dfp.Problem(H[..., :5], 1.0, 1.0))  # It is crowded.
    for options in ({"init": "random"}, {"starts": 2}, {"init": np.ones((1, 3, 16, 1))}):
        assert not width_of(plain, **options)
    assert not width_of(plain, "deepfp")
