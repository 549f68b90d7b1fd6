"""Rate targets: max-min, floors and the least power, against closed forms and cvxpy."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks import targets
from benchmarks.targets import shifted, sinr_db, total_power
from deepfp_jax.algorithms import registry
from deepfp_jax.solving import planning
from tests.objectives.test_goals import GAINS, NO_CAP, UTILITIES, WEIGHTS, best_rates, parallel
from tests.support import SHARED, assert_within_budgets, channels, needs_shared, normal, slow_except

OK, INFEASIBLE = dfp.Status.OK, dfp.Status.INFEASIBLE
slow = pytest.mark.slow


def least_power(problem, floors, **options):
    return dfp.solve(problem, objective="min-power", min_rate=floors, **options)


def spent(solution):
    return float((abs(solution.beamformers) ** 2).sum())


def assert_exact(problem, best, powers):
    """`best` is the max-min rates, and `powers` the least power 0.2 and 3 dB below them."""
    fair = dfp.solve(problem, objective="max-min")
    assert (fair.status == OK).all()
    assert fair.converged.all()
    assert (sinr_db(best) - sinr_db(fair.rates)).max() < 0.01
    assert abs((sinr_db(best) - sinr_db(fair.rates)).max((1, 2))).max() < 0.01
    for db, power in zip((-0.2, -3), powers, strict=True):
        found = least_power(problem, shifted(best, db))
        assert (found.status == OK).all()
        assert (dfp.rates(problem, found.beamformers) > shifted(best, db) * (1 - 1e-4)).all()
        assert abs(10 * np.log10(total_power(found) / power)).max() < 0.01
    beyond = least_power(problem, shifted(best, 0.2))
    assert (beyond.status == INFEASIBLE).all()
    assert (least_power(problem, shifted(best, -0.01)).status == OK).all()


@pytest.mark.parametrize("name", slow_except(targets.NETWORKS, "One cell"))
def test_convex_problems_reach_cvxpys_optimum_from_minus_10_to_40_db(name):
    problem = targets.network(name, 6)
    best = targets.best_rates(problem)
    powers = [targets.least_powers(problem, shifted(best, db)) for db in (-0.2, -3)]
    assert_exact(problem, best, powers)


@slow
@needs_shared
@pytest.mark.parametrize("name", ["cells", "clusters"])
def test_the_stored_optima_are_reached(name):
    stored = np.load(SHARED / "reference" / "targets.npz")
    h, mask = (stored[f"{name}_{part}"] for part in ("channels", "served_by"))
    problem = dfp.Problem(h[:, None], 1.0, 1.0, served_by=mask[:, None])
    best = np.log2(1 + 10 ** (stored[f"{name}_max_min_sinr_db"] / 10))[:, None, None]
    assert_exact(problem, best, stored[f"{name}_least_power"].T)


def test_parallel_links_get_the_power_of_their_own_targets_and_a_user_with_none_gets_nothing():
    floors = np.array([3.0, 0.0, 0.5])
    found = least_power(parallel(), floors)
    powers = (abs(found.beamformers[0]) ** 2).sum((-2, -1))
    np.testing.assert_allclose(powers, (2**floors - 1) / GAINS, rtol=2e-4)
    assert found.status == OK
    assert found.iterations < 15


def test_targets_out_of_reach_are_proved_so_and_approached_in_proportion():
    fairest = best_rates("max-min", np.zeros(3), NO_CAP)
    for share in (1.01, 1.5, 100):
        found = least_power(parallel(), share * fairest)
        assert found.status == INFEASIBLE
        np.testing.assert_allclose(found.rates[0], fairest, rtol=1e-3)
        assert spent(found) <= 1 + 1e-5
    assert "min-power" in dfp.Status.MIN_RATE_UNMET.advice


@pytest.mark.parametrize("power", [np.inf, 1e30])
def test_the_least_power_needs_no_budget(power):
    problem = dfp.Problem(parallel().channels, power, 1.0)
    found = least_power(problem, 3.0)
    assert found.status == OK
    assert spent(found) == pytest.approx((7 / GAINS).sum(), rel=1e-3)


def test_other_objectives_refuse_an_infinite_budget():
    with pytest.raises(dfp.InputError, match=r"power holds inf.*finite"):
        dfp.solve(dfp.Problem(parallel().channels, np.inf, 1.0))


def test_the_least_power_of_thousands_of_users_is_refused():
    problem = dfp.Problem(np.ones((1, 4000, 1, 1, 2), np.complex64), 1.0, 1.0)
    with pytest.raises(dfp.InputError, match=r"ties all 4000 streams together.*at most 2048"):
        least_power(problem, 1.0)


def test_a_draw_with_no_target_in_a_batch_sends_nothing():
    found = least_power(parallel(), np.array([0.0, 0.5])[:, None, None])
    assert found.status.tolist() == [OK, OK]
    assert not found.beamformers[0].any()


@slow
def test_the_total_counts_each_stations_power_in_the_users_unit():
    """Counted in shares of their budgets, the strong station would send nearly everything."""
    problem = dfp.Problem(np.ones((1, 1, 2, 1, 1)), [100.0, 1.0], 1.0, served_by=True)
    found = least_power(problem, 1.0)
    np.testing.assert_allclose(abs(found.beamformers.ravel()) ** 2, 0.25, rtol=0.01)
    at_the_budget = least_power(problem, np.log2(1 + 16))
    np.testing.assert_allclose(abs(at_the_budget.beamformers.ravel()), [3, 1], rtol=1e-3)
    silent = dfp.Problem(np.ones((1, 1, 2, 1, 1)), [0.0, 0.0], 1.0, served_by=True)
    assert least_power(silent, 1.0).status == INFEASIBLE


@slow
def test_stopping_short_is_never_called_infeasible():
    problem = targets.network("Three cells", 6)
    floors = shifted(dfp.solve(problem, objective="max-min").rates, -0.2)
    found = dfp.solve(problem, "duality", objective="min-power", min_rate=floors, iterations=2)
    assert dfp.Status.MIN_RATE_UNMET in found.status
    assert INFEASIBLE not in found.status


@slow
@pytest.mark.parametrize("objective", UTILITIES)
def test_duality_reaches_the_optimum_under_floors_and_caps(objective):
    for floors, caps in (([0, 0, 1.2], NO_CAP), ([0, 0, 0.7], [2.5, np.inf, np.inf])):
        found = dfp.solve(
            parallel(), "duality", objective=objective, min_rate=floors, max_rate=caps
        )
        assert found.status == OK
        ours, best = np.minimum(found.rates[0], caps), best_rates(objective, floors, caps)
        assert UTILITIES[objective](ours) == pytest.approx(UTILITIES[objective](best), rel=1e-3)
    far = dfp.solve(
        parallel(), "duality", objective=objective, min_rate=9 * WEIGHTS, max_rate=NO_CAP
    )
    assert far.status == dfp.Status.MIN_RATE_UNMET


@slow
def test_the_default_meets_tight_floors_and_earns_as_much_as_wmmse():
    problem = targets.network("Three cells", 6)
    floors = shifted(dfp.solve(problem, objective="max-min").rates, -0.2)
    ours = dfp.solve(problem, min_rate=floors, trace=True)
    assert (ours.status == OK).all()
    assert (ours.rates >= floors * (1 - 1e-4)).all()
    np.testing.assert_allclose(ours.trace[:, -1], ours.wsr, rtol=1e-6)
    rival = dfp.solve(problem, "wmmse", min_rate=floors, iterations=500)
    met = (rival.rates >= floors).all((1, 2))  # `OK` allows 0.1% less, which buys some rate.
    assert met.sum() > 3
    assert (ours.wsr >= rival.wsr)[met].all()


@slow
def test_tight_floors_are_met_however_far_the_layers_miss_them():
    problem = targets.network("Clusters", 192, split="validation")
    floors = shifted(dfp.solve(problem, objective="max-min").rates, -0.2)
    found, cold = (dfp.solve(problem, x, min_rate=floors) for x in ("deepfp-plus", "duality"))
    assert (found.status == dfp.Status.OK).all()
    assert (shares := found.wsr / cold.wsr).mean() > 0.9999 and shares.min() > 0.998


@slow
def test_with_two_antennas_and_subbands_plain_floors_are_met_with_less_power():
    problem = targets.network("One cell", 6, rx=2, subband=4)
    reached = dfp.solve(problem, "zf-greedy")
    found = least_power(problem, 0.8 * reached.rates)
    assert (found.status == OK).all()
    assert (total_power(found) < 0.8 * total_power(reached)).all()
    beyond = least_power(problem, 100 + reached.rates)
    assert (beyond.status == dfp.Status.MIN_RATE_UNMET).all()  # Nothing is proved here.
    assert_within_budgets(problem, beyond.beamformers)


@slow
def test_one_user_with_two_antennas_needs_water_fillings_power():
    problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), 10.0, 1.0)
    found = dfp.solve(problem, "duality", objective="min-power", min_rate=4.0)
    assert spent(found) == pytest.approx((2 - 1 / 4) + (2 - 1), rel=1e-3)  # at the water level 2


@slow
def test_the_least_power_runs_under_jit_and_vmap_and_has_the_right_gradient():
    h = channels(rx=1)
    nudge = normal(9, *h.shape)

    def power(t, floor):
        found = least_power(dfp.Problem(h + t * nudge, 5.0, 1.0 + t), floor + t)
        return (abs(found.beamformers) ** 2).sum(), found.status

    with jax.enable_x64():
        both = jax.jit(jax.vmap(jax.value_and_grad(power, has_aux=True)))
        (values, status), slopes = both(np.array([0, 1e-5, -1e-5, 0]), np.array([1, 1, 1, 9.0]))
    values = np.asarray(values)
    assert status.tolist() == [OK, OK, OK, INFEASIBLE]
    assert np.isfinite(slopes).all()
    assert np.asarray(slopes)[0] == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-3)


@slow
@pytest.mark.parametrize("name", ["Overloaded", "Three cells", "Clusters"])
def test_wmmse_reaches_the_max_min_optimum(name):
    problem = targets.network(name, 24)
    best = dfp.solve(problem, objective="max-min").rates.min((1, 2))
    found = dfp.solve(problem, "wmmse", objective="max-min", iterations=500).rates.min((1, 2))
    assert (found > 0.98 * best).all()


@pytest.mark.parametrize("objective", slow_except(["sum-rate", "max-min"], "sum-rate"))
def test_wmmse_gives_one_user_equal_gain_under_antenna_limits(objective):
    h = normal(0, 1, 1, 1, 1, 64)
    found = dfp.solve(dfp.Problem(h, 64.0, 1.0, antenna_power=1.0), "wmmse", objective=objective)
    assert found.wsr == pytest.approx(np.log2(1 + abs(h).sum() ** 2), rel=1e-3)


def test_the_default_hands_over_to_duality_where_rates_have_targets():
    def route(users=2, rx=1, tx=4, floor=None, **options):
        h = channels(users=users, rx=rx, tx=tx)
        problem = dfp.Problem(h, 1.0, 1.0).with_goal(min_rate=floor)
        plan = planning.make_plan(problem, "deepfp-plus", **options).plan
        has_duality = registry.TABLE["duality"] in plan.modules
        return "layers " * bool(plan.recipe.architecture) + "duality" * has_duality

    assert route(objective="max-min") == route(objective="min-power", floor=1) == "duality"
    assert route(objective="max-min", iterations=4) == route(floor=1) == "layers duality"
    assert route(rx=2, objective="min-power", floor=1) == "layers duality"
    assert route() == route(rx=2, objective="max-min") == route(users=500, floor=1) == "layers "
    assert route(tx=1024, floor=1) == "layers duality"  # Few users make a small problem.


@pytest.mark.parametrize(
    ("method", "floors", "words"),
    [
        ("deepfp-plus", None, "min-power needs rate targets.*give min_rate"),
        ("duality", 0, "min-power needs rate targets"),
        ("wmmse", 1, "wmmse does not serve min-power; use the method deepfp-plus or duality"),
    ],
)
def test_the_least_power_needs_targets_and_a_method_that_serves_it(method, floors, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.solve(parallel(), method, objective="min-power", min_rate=floors)


def test_the_command_takes_sinrs_and_shows_and_stores_the_power(tmp_path, cli, refusal):
    np.save(file := tmp_path / "h.npy", np.diag(np.sqrt(GAINS)) + 0j)
    solve = ("solve", file, "--layout", "user tx", "--power", 1, "--noise", 1)
    least = (*solve, "--objective", "min-power")
    printed = cli(*least, "--min-sinr-db", "10,0,-3dB", "--out", tmp_path / "out.npz").out
    sinr, result = 10 ** (np.array([10, 0, -3]) / 10), np.load(tmp_path / "out.npz")
    assert "Total power: mean 0.350" in printed
    assert result["total_power"] == pytest.approx((sinr / GAINS).sum(), rel=1e-3)
    np.testing.assert_allclose(result["min_rate"], np.log2(1 + sinr))
    assert (result["objective"], result["format_version"]) == ("min-power", 4)
    unlimited = ("solve", file, "--layout", "user tx", "--noise", 1)
    for power in ((), ("--power", "inf")):
        flags = ("--objective", "min-power", "--min-sinr-db", 10, "--out", tmp_path / "free.npz")
        assert "OK for 1 of 1" in cli(*unlimited, *power, *flags).out
        used = np.load(tmp_path / "free.npz")["total_power"]
        assert used == pytest.approx((10 / GAINS).sum(), rel=1e-3)
    assert "--power" in refusal(*unlimited)
    assert "INFEASIBLE for 1" in cli(*least, "--min-sinr-db", 10).out
    assert "--min-rate or --min-sinr-db" in refusal(*least)
    assert "keep one" in refusal(*least, "--min-sinr-db", 0, "--min-rate", 1)
    assert "no such unit" in refusal(*least, "--min-sinr-db", "3dBm")
    assert "use deepfp solve" in refusal("evaluate", "--objective", "min-power", "--min-rate", 1)
