"""Few programs serve all counts of users, with the answers of the exact count."""

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from deepfp_jax.solving import padding
from tests.algorithms.test_methods import CONDITIONS, cells_for, under
from tests.support import channels, compilations, normal, slow_except


@pytest.mark.slow
def test_one_to_sixteen_users_need_six_programs():
    dfp.solve(dfp.Problem(channels(), 1.0, 1.0), "mrt")  # The kernels' trial compiles too.
    with compilations() as compiled:
        for users in range(1, 17):
            problem = dfp.Problem(channels(users, cells=1, users=users, rx=1, tx=3), 10.0, 1.0)
            assert dfp.solve(problem).beamformers.shape == (1, users, 3, 1)
    assert len(compiled) == 6  # Five sizes, and a wider search from two users per antenna on.


def assert_padding_changes_nothing(monkeypatch, problem, *arguments, **keywords):
    keywords |= {"precision": "double", "trace": True}
    padded = dfp.solve(problem, *arguments, **keywords)
    monkeypatch.setattr(padding, "SIZES", ())
    for ours, exact in zip(padded, dfp.solve(problem, *arguments, **keywords), strict=True):
        np.testing.assert_allclose(ours, exact, atol=1e-6)


PADDING = [name for name in dfp.methods() if registry.lookup(name).pads]


@pytest.mark.parametrize("method", slow_except(PADDING, "deepfp-plus", "wmmse"))
def test_a_method_that_pads_gives_the_same_answers(method, monkeypatch):
    problem = dfp.Problem(channels(cells=cells_for(method), rx=1), 10.0, 1.0, [1, 0.5])
    assert padding.users_for(problem, 1, registry.lookup(method)) == 3
    assert_padding_changes_nothing(monkeypatch, problem, method, iterations=4)


@pytest.mark.slow
def test_so_do_all_conditions_and_several_starts(monkeypatch):
    problem, goal = under(CONDITIONS, channels(batch=(2,), users=4, rx=1), 10.0)
    assert_padding_changes_nothing(monkeypatch, problem, starts=3, key=5, **goal)


def test_so_do_given_beams_and_their_rates(monkeypatch):
    problem, beams = dfp.Problem(channels(rx=1), 10.0, 1.0), normal(1, 2, 2, 4, 1)
    padded = dfp.rates(problem, beams)
    assert_padding_changes_nothing(monkeypatch, problem, "wmmse-sc", init=beams, iterations=2)
    np.testing.assert_allclose(padded, dfp.rates(problem, beams), rtol=1e-12)


def test_no_padding_past_what_a_method_serves_or_where_memory_counts():
    problem = dfp.Problem(channels(users=7, rx=1, tx=8), 1.0, 1.0)
    sizes = [padding.users_for(problem, 1, registry.lookup(n)) for n in ("rzf", "zf", "gcn-wmmse")]
    assert sizes == [10, 8, 7]
    huge = dfp.Problem(np.broadcast_to(1j, (200, 7, 200, 2, 16)), 1.0, 1.0)
    assert padding.users_for(huge, 2) == 7
