"""One table of tests that every method passes."""

import re
from functools import partial

import chex
import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax import conditions
from deepfp_jax.algorithms import registry
from deepfp_jax.linalg import factorisations
from deepfp_jax.solving import planning
from deepfp_jax.solving.scaling import Batch
from deepfp_jax.training import step
from deepfp_jax.training.losses import Example
from deepfp_jax.training.rollout import Rollout
from tests import literal
from tests.hard_cases import SHAPES, hard_cases
from tests.support import (
    assert_same,
    assert_within_budgets,
    cell_power,
    channels,
    compilations,
    needs_cpu,
    normal,
    slow_except,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE_CELL = ("rwmmse", "iaidnn")
MONOTONE = ("wmmse", "fastfp")


def cells_for(method):
    return 1 if method in ONE_CELL else 2


@pytest.fixture(params=dfp.methods(), scope="module")
def method(request):
    return request.param


@pytest.mark.parametrize("shape", slow_except(SHAPES, "usual"))
def test_hard_cases_are_finite_and_feasible_or_refused(method, shape):
    names, problem = hard_cases(cells=cells_for(method), **SHAPES[shape])
    if method == "zf" and problem.sizes.tx < 4:
        with pytest.raises(dfp.InputError, match="a transmit antenna per stream"):
            dfp.solve(problem, method)
        return
    # The usual shape takes both precisions, each where it belongs; one is enough for the others.
    precision = None if shape == "usual" else "double"
    solution = dfp.solve(problem, method, trace=True, precision=precision)
    assert (solution.status == dfp.Status.OK).all()
    chex.assert_tree_all_finite(solution)
    assert (cell_power(solution.beamformers) <= problem.power * (1 + 1e-5)).all()
    assert solution.wsr[names.index("20 dB")] > 0.5
    scored = dfp.rates(problem, solution.beamformers)
    np.testing.assert_allclose(solution.rates, scored, rtol=2e-3, atol=1e-4)
    if method in MONOTONE:
        assert (np.diff(solution.trace) >= -2e-6 * solution.trace[:, 1:]).all()


def test_a_bad_neighbour_changes_nothing(method):
    _, problem = hard_cases(cells=cells_for(method))
    spoiled = problem.channels.copy()
    spoiled[1] *= 1e200
    with pytest.warns(RuntimeWarning, match="first at flat index 1"):
        found = dfp.solve(dfp.Problem(spoiled, problem.power, 1e-8, problem.weights), method)
    assert found.status[1] == dfp.Status.BREAKDOWN
    assert np.isfinite(found.beamformers).all()
    others = np.arange(len(spoiled)) != 1
    assert_same(found.wsr[others], dfp.solve(problem, method).wsr[others])


def test_one_user_reaches_the_known_optimum(method):
    h = np.zeros((2, *channels(cells=cells_for(method)).shape), complex)
    h[:, 0, 0, 0] = np.linalg.qr(normal(3, 4, 2))[0].T, normal(3, 2, 4)
    capacity = [literal.water_filling(np.linalg.svdvals(x) ** 2, 3.0) for x in h[:, 0, 0, 0]]
    shares = dfp.solve(dfp.Problem(h, 3.0, 1.0), method).wsr / capacity
    assert (shares <= 1 + 1e-5).all()
    row = registry.lookup(method)
    if row.step is None:  # Equal power is optimal only for the first channel's equal gains.
        shares = shares[:1]
    assert (shares >= (0.9 if row.learned else 0.9999)).all()


def test_units_change_only_the_units(method):
    h = channels(batch=(2,), cells=cells_for(method))
    weights = np.array([1.0, 0.5])
    plain = dfp.solve(dfp.Problem(h, 4.0, 1.0, weights), method, precision="double")
    raw = dfp.solve(dfp.Problem(h * 1e-7, 4e2, 1e-12, 5 * weights), method, precision="double")
    np.testing.assert_allclose(raw.beamformers, 10 * plain.beamformers, atol=1e-6)
    np.testing.assert_allclose(raw.wsr, 5 * plain.wsr, rtol=1e-9)


@needs_cpu
def test_a_second_call_of_another_length_compiles_nothing(method):
    dfp.solve(dfp.Problem(channels(batch=(2,), cells=cells_for(method)), 1.0, 1.0), method)
    with compilations() as compiled:
        other = channels(1, batch=(7, 3), cells=cells_for(method))
        assert dfp.solve(dfp.Problem(other, 2.0, 0.5), method, key=3).wsr.shape == (7, 3)
    assert not compiled


@pytest.mark.parametrize("method", slow_except(dfp.methods(), "deepfp", "wmmse"))
def test_gradient_matches_finite_differences(method):
    # Two or four streams on five antennas: L is rank-deficient.
    h = channels(cells=cells_for(method), rx=1, tx=5)
    nudge = normal(9, *h.shape)

    def wsr(t):
        problem = dfp.Problem(h + t * nudge, 5.0 + t, 1.0 + t, 1.0 + t * np.arange(2))
        return dfp.solve(problem, method, iterations=2).wsr

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(wsr))
        difference = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
        assert float(both(0.0)[1]) == pytest.approx(float(difference), rel=1e-5)


def assert_fit_for_a_gpu(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", module)
    assert [name for name in targets if "lapack" in name or "callback" in name] == []
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.parametrize("method", slow_except(dfp.methods(), "deepfp"))
def test_value_and_gradient_lower_for_cuda_at_full_precision(method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    h = channels(batch=(2,), cells=cells_for(method), rx=1).astype(np.complex64)
    row = registry.lookup(method)
    steps = row.learned.layers + 1 if row.learned else 2

    def total(h):
        problem = dfp.Problem(h, 1.0, 1.0)
        return dfp.rates(problem, dfp.solve(problem, method, iterations=steps).beamformers).sum()

    assert_fit_for_a_gpu(jax.value_and_grad(total), h)
    if row.learned:
        problem = dfp.Problem(h, 1.0, 1.0)
        plan, params, _ = planning.make_plan(problem, method, init="matched")
        instance = jax.tree.map(lambda x: x[0], Batch(problem, None).scaled(np.arange(1), False))
        rollout = Rollout(plan.recipe, plan.objective, plan.streams)
        assert_fit_for_a_gpu(partial(step.problem_gradient, rollout), params, Example(instance))


def test_on_a_gpu_the_factorisations_take_the_forms_that_jaxlib_batches(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    real, b = normal(0, 5, 6, 6).real.astype(np.float32), np.ones((5, 6), np.float32)
    square = (normal(1, 5, 6, 6) @ normal(1, 5, 6, 6).conj().mT).astype(np.complex64)

    def calls(function, *arguments):
        module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        return re.findall(r"custom_call @(cusolver\w+).*: \(tensor<([\dx]+)x", module)

    assert calls(jax.vmap(factorisations.solve), real, b) == [("cusolver_getrf_ffi", "5x6x6")]
    assert calls(factorisations.largest_eigenvalue, square) == [("cusolver_syevd_ffi", "5x6x6")]
    found = jax.vmap(factorisations._by_square_lu)(real, b)
    np.testing.assert_allclose(found, np.linalg.solve(real, b[..., None])[..., 0], 1e-3, 1e-4)
    wanted = np.linalg.eigvalsh(square)[:, -1]
    np.testing.assert_allclose(jax.jit(factorisations._top_of_all)(square), wanted, rtol=1e-5)


CONDITIONS = {
    "subband": 2,
    "csi_error": 0.02,
    "antenna_power": np.array([0.0, 1.0, 2.0, 4.0]),
    "objective": "proportional-fair",
    "min_rate": 0.3,
    "max_rate": 6.0,
}


def under(names, h, power=1.0, noise=1.0, weights=1.0, values=CONDITIONS):
    """The problem and the goal with these conditions."""
    own, goal = (
        {name: values[name] for name in names if name in part}
        for part in (conditions.OF_PROBLEM, conditions.OF_GOAL)
    )
    return dfp.Problem(h, power, noise, weights, **own), goal


def serving(method):
    """The conditions that it serves. A method with none must refuse them all."""
    serves = registry.lookup(method).serves
    return [name for name in serves if name != conditions.LINKS]  # `test_links.py` covers that.


@pytest.mark.parametrize("condition", conditions.ALL)
def test_a_condition_is_served_or_refused_with_a_method_that_serves_it(method, condition):
    problem, goal = under([condition], channels(batch=(2,), cells=cells_for(method)))
    if condition in serving(method):
        objective = goal.pop("objective", "sum-rate")
        planning.make_plan(problem.with_goal(**goal), method, objective=objective)
    else:
        with pytest.raises(dfp.InputError, match=f"not serve {condition}; use the method .*wmmse"):
            dfp.solve(problem, method, **goal)


SERVING = [name for name in dfp.methods() if serving(name)]


@pytest.mark.parametrize("method", slow_except(SERVING, "deepfp-plus", "wmmse", "rzf"))
def test_hard_cases_under_every_condition_that_it_serves(method):
    names, hard = hard_cases()
    h = np.stack([hard.channels, hard.channels * np.exp(0.5j * np.arange(4))], axis=1)
    values = CONDITIONS | {
        "csi_error": 0.01 * (abs(hard.channels[:, None]) ** 2).mean((-2, -1)),
        "antenna_power": 20 * CONDITIONS["antenna_power"],
    }
    levels = (hard.power[:, None], hard.noise, hard.weights[:, None])
    problem, goal = under(serving(method), h, *levels, values)
    solution = dfp.solve(problem, method, **goal)
    chex.assert_tree_all_finite(solution)
    assert_within_budgets(problem, solution.beamformers)
    scored = dfp.rates(problem, solution.beamformers)
    np.testing.assert_allclose(solution.rates, scored, rtol=2e-3, atol=1e-4)
    present = abs(hard.channels).any((-3, -2, -1))[:, None]
    short = (present & (solution.rates < 0.999 * goal.get("min_rate", 0))).any((-2, -1))
    np.testing.assert_array_equal(solution.status, short * dfp.Status.MIN_RATE_UNMET)
    assert not short[names.index("20 dB")]
    assert solution.wsr[names.index("20 dB")] > 0.5


@pytest.mark.parametrize("method", SERVING)
@pytest.mark.slow
def test_gradients_under_every_condition_that_it_serves(method, monkeypatch):
    h = channels(batch=(2,), rx=1)
    nudge = normal(9, *h.shape)

    def wsr(t):
        values = CONDITIONS | {n: CONDITIONS[n] * (1 + t) for n in ("csi_error", "antenna_power")}
        values |= {"min_rate": 0.8 + t, "max_rate": 1.5 - t}
        problem, goal = under(serving(method), h + t * nudge, 5.0 + t, values=values)
        return dfp.solve(problem, method, iterations=2, **goal).wsr.sum()

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(wsr))
        difference = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
        assert float(both(0.0)[1]) == pytest.approx(float(difference), rel=1e-4)
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        assert_fit_for_a_gpu(jax.grad(lambda t: wsr(t)), 0.0)


@pytest.mark.parametrize("name", ONE_CELL)
def test_single_cell_methods_refuse_several_cells(name):
    with pytest.raises(dfp.InputError, match="one cell"):
        dfp.solve(dfp.Problem(channels(), 1.0, 1.0), name)
