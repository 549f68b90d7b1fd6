"""The public interface: batches, stopping, precision, transformations and bad input."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deepfp_jax as dfp
from tests import literal
from tests.support import cell_power, channels, compilations, normal


def test_leading_axes_are_independent_problems():
    h, power = channels(batch=(3,)), np.array([1.0, 10.0])[:, None, None]
    together = dfp.solve(dfp.Problem(h, power, 1.0), "rzf")
    assert together.beamformers.shape == (2, 3, 2, 2, 4, 2)
    for row, column in np.ndindex(2, 3):
        alone = dfp.solve(dfp.Problem(h[column], power[row, 0], 1.0), "rzf")
        assert alone.wsr.shape == ()
        np.testing.assert_allclose(together.beamformers[row, column], alone.beamformers, atol=1e-5)


def test_tolerance_stops_each_problem_by_itself():
    problem = dfp.Problem(channels(batch=(2,)), np.array([[0.01], [100.0]]), 1.0)
    found = dfp.solve(problem, "wmmse", tol=1e-4, trace=True)
    assert found.converged.all()
    assert found.iterations[0] != found.iterations[1]
    limit = dfp.solve(problem, "wmmse", tol=1e-9, precision="double").wsr
    assert (found.wsr >= limit * (1 - 1e-4)).all()
    for trace, count in zip(found.trace, found.iterations, strict=True):
        assert count < 1000
        assert (trace[count:] == trace[count]).all()
    cut = dfp.solve(problem, "wmmse", tol=1e-12, iterations=2)
    assert (cut.status == dfp.Status.ITERATION_LIMIT).all()
    assert not cut.converged.any()


def test_default_is_100_iterations_and_no_trace():
    found = dfp.solve(dfp.Problem(channels(batch=(2,)), 1.0, 1.0), "fastfp")
    assert found.iterations.tolist() == [100, 100]
    assert found.trace is None


def test_random_start_follows_the_key_and_fills_the_budget():
    problem = dfp.Problem(channels(batch=(2,)), 3.0, 1.0)
    first, same, other = (
        dfp.solve(problem, "fastfp", init="random", iterations=0, key=key).beamformers
        for key in (5, jax.random.key(5), 6)
    )
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)
    assert not np.allclose(first[0], first[1])
    np.testing.assert_allclose(cell_power(first), 3.0, rtol=1e-5)


def test_jit_and_vmap_agree_with_a_plain_call():
    h = channels(batch=(3,), rx=1).astype(np.complex64) * np.float32(3e-7)
    problem = dfp.Problem(h, 100.0, 1e-12)
    plain = dfp.solve(problem, iterations=8)
    with compilations() as compiled:
        jitted = jax.jit(dfp.solve)(problem)
    assert compiled  # So the counter that other tests rely on does count.
    mapped = jax.vmap(lambda x: dfp.solve(dfp.Problem(x, 100.0, 1e-12)))(h)
    for found in (jitted, mapped):
        np.testing.assert_allclose(found.wsr, plain.wsr, rtol=1e-4)
    scores = jax.jit(lambda: dfp.rates(problem, plain.beamformers))()
    np.testing.assert_allclose(scores, plain.rates, atol=1e-4)


@pytest.mark.slow
def test_gradients_stay_finite_for_absent_users():
    h = channels().astype(np.complex64)
    h[0, 0] = h[1] = 0
    gradient = jax.jit(jax.grad(lambda h: dfp.solve(dfp.Problem(h, 9.0, 1.0), iterations=2).wsr))(h)
    assert np.isfinite(gradient).all()
    assert abs(gradient[0, 1, 0]).max() > 0


def test_status_survives_jit():
    h = channels(batch=(3,)).astype(np.complex64)
    h[1] *= 1e5
    h[2, 0, 0, 0, 0, 0] = np.nan
    found = jax.jit(lambda h: dfp.solve(dfp.Problem(h, 1.0, 1.0), "mrt"))(h)
    assert found.status.tolist() == [dfp.Status.OK, dfp.Status.NEEDS_DOUBLE, dfp.Status.BREAKDOWN]
    assert np.isfinite(found.beamformers).all()
    with pytest.raises(dfp.InputError, match="enable_x64"):
        jax.jit(lambda h: dfp.solve(dfp.Problem(h, 1.0, 1.0), "mrt", precision="double"))(h)


def test_forced_single_precision_warns_where_it_cannot_hold():
    with pytest.warns(RuntimeWarning, match="precision='double'"):
        dfp.solve(dfp.Problem(channels(batch=(2,)), 1e10, 1.0), "mrt", precision="single")


@given(st.integers(1, 2), st.integers(1, 2), st.integers(-25, 10), st.integers(0, 99))
def test_rates_score_any_beamformers_at_any_scale(cells, rx, exponent, seed):
    h, v = channels(seed, cells=cells, rx=rx) * 10.0**exponent, normal(seed, cells, 2, 4, 1)
    noise = np.array([1.0, 3.0]) * 100.0**exponent
    found = dfp.rates(dfp.Problem(h, 0.0, noise), v)
    np.testing.assert_allclose(found, literal.quantities(h, v, noise, 1.0)[-1], atol=1e-10)


@given(st.integers(-18, 10), st.integers(-12, 12), st.sampled_from([np.complex64, np.complex128]))
def test_any_units_give_the_same_rates(gain, power, dtype):
    h = channels(batch=(2,))
    problem = dfp.Problem(
        (h * 10.0**gain).astype(dtype), 10.0**power, 10.0 ** (power + 2 * gain - 1)
    )
    wanted = dfp.solve(dfp.Problem(h, 10.0, 1.0)).wsr
    np.testing.assert_allclose(dfp.solve(problem).wsr, wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "wmse"}, "choose from"),
        ({"streams": 3}, "at most 2"),
        ({"iterations": -1}, "at least 0"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": 10**10}, "or a tol"),
        ({"starts": 0}, "at least 1"),
        ({"starts": 10**9}, "never end"),
        ({"tol": 0}, "above zero"),
        ({"init": "zeros"}, "matched, random"),
        ({"init": np.ones((2, 2, 3, 2))}, "has shape"),
        ({"init": np.ones((2, 2, 4, 1)), "streams": 2}, "1 streams"),
        ({"precision": "half"}, "single, double"),
        ({"key": "seed"}, "integer"),
        ({"model": "nowhere"}, "missing"),
        ({"method": "wmmse", "model": "run"}, "has no model"),
        ({"bound": "frobenius"}, "option of fastfp"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.solve(dfp.Problem(channels(), 1.0, 1.0), **arguments)


def test_help_imports_no_jax_and_using_the_library_changes_no_setting():
    program = """
import contextlib, sys
from deepfp_jax.cli.main import main
for command in ("--help", "solve", "train", "evaluate", "reproduce", "generate"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
assert "jax" not in sys.modules
import jax, numpy as np
before = dict(jax.config.values)
import deepfp_jax as dfp
dfp.solve(dfp.Problem(np.ones((1,) * 5), 1, 1), "mrt", precision="double")
assert before == {name: jax.config.values[name] for name in before}
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--noise-dbm" in done.stdout
