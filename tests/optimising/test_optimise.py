"""`optimise`, against closed forms, `solve`'s own objectives and SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import deepfp_jax as dfp
from tests.support import channels, compilations, normal

pytestmark = pytest.mark.filterwarnings("error")
H, G = normal(0, 6, 3, 4), normal(1, 6, 2, 4)  # draw, user or protected receiver, tx
CELL = dfp.Problem.from_matrix(H, 10.0, 1.0)
PARALLEL = dfp.Problem.from_matrix(np.tile(np.eye(2), (3, 1, 1)), 10.0, 1.0)


def received(probes, precoder):
    return (abs(probes @ precoder) ** 2).sum(-1)


def sum_rate(point, _):
    return point.rates.sum()


def limited(point, data):
    return [(received(data[0], point.precoder), data[1])]


def first_antenna_within(limit, scale=None):
    """Two parallel links share a budget of 10, so the first gets min(limit, 5)."""
    scale = np.ones(2) if scale is None else scale

    def subject_to(point, limit):
        return [((scale * abs(point.precoder[0]) ** 2).sum(), limit)]

    return lambda **options: dfp.optimise(
        PARALLEL, sum_rate, subject_to, limit, **{"init": "rzf"} | options
    )


def test_each_problem_gets_its_own_data_and_a_loose_limit_changes_nothing():
    found = first_antenna_within([1.0, 3.0, np.inf])()
    powers = np.array([[1, 9], [3, 7], [5, 5]])
    np.testing.assert_allclose((abs(found.precoder) ** 2).sum(-1), powers, rtol=5e-3)
    np.testing.assert_allclose(found.value, np.log2(1 + powers).sum(-1), rtol=1e-4)
    np.testing.assert_allclose(found.solution.wsr, found.value)
    np.testing.assert_array_equal(found.solution.beamformers[..., 0].mT, found.precoder)
    assert found.solution.converged.all() and (found.violation <= 1e-3).all()


def test_new_data_options_and_captured_arrays_compile_nothing_and_are_not_stale():
    scale = np.ones(2)
    run = first_antenna_within([1.0, 2.0, 4.0], scale)
    run()
    scale *= 2
    with compilations() as compiled:
        found = run(starts=2, tol=1e-6, iterations=500, key=3)
        other = first_antenna_within([3.0, 3.0, 3.0])()
    assert not compiled
    np.testing.assert_allclose(abs(found.precoder[:, 0, 0]) ** 2, [0.5, 1, 2], rtol=2e-3)
    np.testing.assert_allclose(abs(other.precoder[:, 0, 0]) ** 2, 3, rtol=2e-3)


def test_a_start_that_is_off_or_over_the_budget_reaches_the_same_answer():
    run, wanted = first_antenna_within([3.0, 3.0, 3.0]), np.log2([4, 8]).sum()
    starts = np.array([np.zeros((2, 2)), np.diag([3.0, 0]), 1e3 * np.ones((2, 2))])
    np.testing.assert_allclose(run(init=starts).value, wanted, rtol=1e-4)
    np.testing.assert_allclose(run(init=starts.mT[..., None]).value, wanted, rtol=1e-4)


def test_the_status_tells_a_broken_constraint_from_an_unfinished_run():
    with pytest.warns(RuntimeWarning) as warned:
        found = first_antenna_within([1.0, 6.0, 6.0])(
            init=np.sqrt([np.diag([4, 6]), np.diag([2, 8]), np.diag([5, 5])]), iterations=0
        )
    wanted = [dfp.Status.CONSTRAINT_UNMET, dfp.Status.ITERATION_LIMIT, dfp.Status.OK]
    assert found.solution.status.tolist() == wanted
    np.testing.assert_allclose(found.violation, [0.75, 0, 0])
    assert sorted(str(x.message).split(":")[0] for x in warned) == [
        "CONSTRAINT_UNMET for 1 of 3 problems",
        "ITERATION_LIMIT for 1 of 3 problems",
    ]


@pytest.mark.slow
def test_a_captured_number_is_not_stale_even_inside_a_jitted_function():
    def best_power(price):
        cost = jax.jit(lambda power: (np.array([price]) * power).sum())
        link = dfp.Problem.from_matrix(np.ones((1, 1)), 100.0, 1.0)
        found = dfp.optimise(link, lambda x, _: np.log(2) * x.rates[0] - cost(x.power), init="rzf")
        return abs(found.precoder.item()) ** 2

    np.testing.assert_allclose([best_power(0.1), best_power(0.25)], [9, 3], rtol=1e-2)


@pytest.mark.slow
def test_floors_out_of_reach_give_the_closest_answer_within_the_budget():
    floors = np.log2(1 + np.array([4.0, 6.0, 1e3]))
    with pytest.warns(RuntimeWarning, match="CONSTRAINT_UNMET for 2 of 3"):
        found = dfp.optimise(PARALLEL, sum_rate, lambda x, floor: [(floor, x.rates)], floors)
    np.testing.assert_allclose(found.violation, np.maximum(1 - np.log2(6) / floors, 0), atol=5e-3)
    assert ((abs(found.precoder) ** 2).sum((1, 2)) <= 10 * (1 + 1e-12)).all()


@pytest.mark.slow
def test_no_unit_and_no_scale_of_a_function_matters():
    def run(volts=1.0, watts=1.0, objective=1.0, constraint=1.0):
        found = dfp.optimise(
            dfp.Problem.from_matrix(volts * H, 10 * watts, volts**2 * watts),
            lambda x, data: data[2] * x.rates.sum(),
            limited,
            (np.sqrt(constraint) * G, 0.1 * watts * constraint, objective),
        )
        return found.solution.rates

    for scales in ({"volts": 1e-7, "watts": 1e3}, {"objective": 1e9, "constraint": 1e-14}):
        np.testing.assert_allclose(run(**scales), run(), atol=1e-3)


@pytest.mark.slow
def test_slsqp_gains_nothing_from_an_answer_that_is_ok():
    found = dfp.optimise(CELL, sum_rate, limited, (G, 0.1))
    for h, g, precoder, value in zip(H, G, found.precoder, found.value, strict=True):

        def matrix(x):
            return x.view(complex).reshape(4, 3)

        def loss(x, h=h):
            heard = abs(h @ matrix(x)) ** 2
            return np.log2(1 - np.diag(heard) / (1 + heard.sum(1))).sum()

        def room(x, g=g):
            return [10 - x @ x, *(0.1 - received(g, matrix(x)))]

        start = precoder.ravel().view(float)
        assert loss(start) == pytest.approx(-value) and min(room(start)) > -1e-4
        best = minimize(loss, start, method="SLSQP", constraints={"type": "ineq", "fun": room})
        assert -best.fun < value * (1 + 1e-4)


@pytest.mark.slow
def test_variables_give_the_max_min_optimum_and_a_kink_is_explained():
    wanted = dfp.solve(CELL, objective="max-min", tol=1e-6).rates.min(-1)
    found = dfp.optimise(
        CELL,
        lambda x, _: x.variables["least"],
        lambda x, _: [(x.variables["least"], x.rates)],
        variables={"least": 0},
    )
    np.testing.assert_allclose([found.value, found.variables["least"]], [wanted] * 2, rtol=1e-3)
    with pytest.warns(RuntimeWarning, match=r"kink.*variables=0.0"):
        dfp.optimise(CELL, lambda x, _: x.rates.min(), iterations=100)


@pytest.mark.slow
def test_the_least_power_is_that_of_solve_however_large_the_budget():
    problem = dfp.Problem.from_matrix(H, np.array([[1e2], [1e6]]), 1.0)
    wanted = dfp.solve(problem, objective="min-power", min_rate=2.0).beamformers
    found = dfp.optimise(problem, lambda x, _: -x.power.sum(), lambda x, _: [(2.0, x.rates)])
    np.testing.assert_allclose(-found.value, (abs(wanted) ** 2).sum((2, 3, 4)), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("cancelled", "power"), [(True, 10 - 1), (False, (10 - 1) / 2)])
def test_an_extra_stream_comes_on_and_interferes_unless_it_is_cancelled(cancelled, power):
    """One antenna keeps its user's SINR at 1, and gives the rest to the extra stream."""
    found = dfp.optimise(
        dfp.Problem.from_matrix(np.ones((1, 1)), 10.0, 1.0),
        lambda x, _: abs(x.precoder[0, 1]) ** 2,
        lambda x, _: [(1.0, x.rates)],
        extra_streams=1,
        cancelled=cancelled,
    )
    assert found.value == pytest.approx(power, rel=1e-3)


@pytest.mark.slow
def test_a_cramer_rao_bound_is_lowered_from_a_start_near_its_pole():
    """The trace of the inverse covariance is least for equal power in all 4 directions."""

    def bound(x, _):
        return -jnp.trace(jnp.linalg.inv(x.precoder @ x.precoder.conj().T)).real

    found = dfp.optimise(CELL, bound, lambda x, _: [(0.1, x.rates)], extra_streams=2)
    np.testing.assert_allclose(-found.value, 4**2 / 10, rtol=1e-3)


@pytest.mark.slow
def test_a_limit_of_zero_gives_the_best_beams_in_the_null_space():
    found = dfp.optimise(dfp.Problem.from_matrix(H[:, :1], 10.0, 1.0), sum_rate, limited, (G, 0.0))
    gains = (abs(H[:, :1] @ np.linalg.svd(G)[2][:, 2:].conj().mT) ** 2).sum((1, 2))
    np.testing.assert_allclose(found.value, np.log2(1 + 10 * gains), rtol=1e-4)


@pytest.mark.slow
def test_variables_may_start_far_from_their_answer_in_any_unit():
    """The least peak power of an antenna has equal amplitudes. The second variable is free."""
    found = dfp.optimise(
        dfp.Problem.from_matrix(H[:, :1], 1e5, 1.0),
        lambda x, data: -x.variables[0] / data[0] + jnp.sin(x.variables[1] / data[0]),
        lambda x, data: [
            (1.0, x.rates),
            (data[0] * abs(x.precoder) ** 2, x.variables[0] - data[1]),
        ],
        data=([1, 1e-9, 1e9, 1, 1, 1], np.array([0, 0, 0, 0, 10, -10])),
        variables=[0.0, 0.0],
    )
    peak = (abs(found.precoder) ** 2).max((1, 2))
    np.testing.assert_allclose(peak, abs(H[:, 0]).sum(-1) ** -2.0, rtol=5e-3)
    np.testing.assert_allclose(found.value + peak, [1, 1, 1, 1, -9, 11], rtol=1e-3)


@pytest.mark.slow
def test_further_starts_leave_a_local_optimum():
    """Of two links that drown each other, the start serves the weaker."""
    links = dfp.Problem(np.array([[1.0, 3], [3, 2]])[:, None, :, None, None], 10.0, 1.0)
    weaker = np.sqrt([10.0, 0]).reshape(2, 1, 1, 1)
    values = [dfp.optimise(links, sum_rate, init=weaker, starts=n).value for n in (1, 8)]
    np.testing.assert_allclose(values, np.log2([11, 41]), rtol=1e-4)


_MASK = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 0]], bool)
FORMS = {
    "cells, one of them silent": lambda: dfp.Problem(channels(0, (2,), 3), [10.0, 0, 3], 1.0),
    "subbands of estimates": lambda: dfp.Problem(
        channels(1, (2, 4), rx=1), 10.0, 1.0, subband=2, csi_error=0.05
    ),
    "clusters with antenna limits": lambda: dfp.Problem.from_users(
        normal(2, 2, 3, 3, 1, 2), 4.0, 1.0, served_by=_MASK, antenna_power=[3.0, 1.5]
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_problem_keeps_its_rates_budgets_and_zeros(form):
    problem = FORMS[form]()
    stations, tx = problem.stations, problem.sizes.tx
    probes, free = normal(3, 2, stations * tx), dfp.solve(problem, "wmmse", tol=1e-7)

    def run(limit):
        def subject_to(x, limit):
            return [(received(probes, x.precoder), limit)]

        return dfp.optimise(problem, sum_rate, subject_to, limit, init=free.beamformers)

    assert (run(1e9).value > 0.9999 * free.wsr).all()
    found = run(0.2)
    beamformers = found.solution.beamformers
    np.testing.assert_allclose(dfp.rates(problem, beamformers), found.solution.rates, atol=1e-4)
    np.testing.assert_allclose(received(probes, found.precoder).max(-1), 0.2, rtol=1e-3)
    assert (0.5 * free.wsr < found.value).all() and (found.value < free.wsr).all()
    spent = (abs(found.precoder) ** 2).sum(-1).reshape(*found.value.shape, stations, tx)
    assert (spent.sum(-1) <= problem.power * (1 + 1e-9)).all()
    if problem.served_by is not None:
        assert (spent <= problem.antenna_power * (1 + 1e-9)).all()
        assert not beamformers[:, ~_MASK].any()


def test_a_value_that_is_not_finite_is_refused_or_reported():
    with pytest.raises(dfp.InputError, match="not finite at the start"):
        first_antenna_within([1.0, 1.0, 1.0], np.full(2, np.nan))()
    with pytest.warns(RuntimeWarning, match="BREAKDOWN for 1 of 3.*not finite"):
        found = first_antenna_within([3.0, -np.inf, 3.0])()
    assert found.solution.status.tolist() == [0, dfp.Status.BREAKDOWN, 0]
    assert np.isfinite(found.precoder).all()


def _until_small(point, _):
    return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, point.rates.sum())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"objective": lambda x, _: np.log(x.rates).sum()}, "cannot trace objective.*jax.numpy"),
        ({"objective": lambda x, _: min(x.rates)}, "cannot trace objective"),
        ({"objective": _until_small}, "cannot differentiate"),
        ({"objective": lambda x: x.rates.sum()}, r"function of \(point, data\)"),
        ({"objective": "sum-rate"}, r"function of \(point, data\)"),
        ({"objective": lambda x, _: x.precoder.sum()}, "objective is complex"),
        ({"objective": lambda x, _: x.rates}, r"objective has shape \(3,\)"),
        ({"objective": lambda x, _: None}, "of type NoneType"),
        ({"subject_to": lambda x, _: [x.rates >= 1]}, r"comparison.*\(low, high\)"),
        ({"subject_to": lambda x, _: x.rates >= 1}, "constraint 0 is a comparison"),
        ({"subject_to": lambda x, _: (1.0, x.rates)}, "not a pair.*even if there is one"),
        ({"subject_to": lambda x, _: (x.rates[:2], x.rates[1:])}, "not a pair"),
        ({"subject_to": lambda x, _: [(jnp.ones(2), x.rates)]}, r"\(2,\) and \(3,\)"),
        ({"subject_to": lambda x, _: [(0, x.precoder)]}, "side of constraint 0 is complex"),
        ({"data": {"G": G[0]}}, r"data\['G'\] has shape \(2, 4\).*leading axes \(6,\)"),
        ({"data": G * np.nan}, "data holds"),
        ({"variables": 1j}, "variables is complex"),
        ({"init": np.ones((5, 3))}, "give a precoder with 4 rows"),
        ({"starts": 0}, "starts is 0"),
        ({"extra_streams": -1}, "extra_streams is -1"),
        ({"problem": H}, "Problem"),
        ({"problem": dfp.Problem.from_matrix(H, np.inf, 1.0)}, "finite budget"),
    ],
)
def test_bad_input_is_named(changes, words):
    arguments = {"problem": CELL, "objective": sum_rate, "init": np.ones((4, 3))}
    with pytest.raises(dfp.InputError, match=words):
        dfp.optimise(**arguments | changes)
