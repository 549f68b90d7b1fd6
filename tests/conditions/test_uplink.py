"""The uplink, against its signal model written out, and against fixed points."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks.uplink import least_powers, max_min_sinr
from deepfp_jax.optimising.goal import Point
from tests.core.test_filters import shapes
from tests.support import normal, slow_except

pytestmark = pytest.mark.filterwarnings("error")
H, BEAMS = normal(0, 5, 3, 2, 2), normal(1, 5, 2, 2)  # user, bs, rx, tx; and user, tx, stream
POWER, NOISE, ERROR = np.arange(1.0, 6), np.array([1, 2, 0.5]), 0.05 * abs(normal(2, 5, 3))
MASKS = {
    "strongest": None,
    "all": True,
    "shared": np.array([[1, 1, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1], [0, 0, 0]], bool),
    "each its own": np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [0, 0, 1], [1, 1, 1]], bool),
}
SINGLE = 3 * normal(3, 2, 5, 3, 2, 1)  # two draws of one-antenna users
CLUSTERS = MASKS["each its own"]


def rates_of(H, beams, noise, mask, error=0.0):
    signals = np.einsum("kbrt,ktd->kbrd", H, beams)
    noise = noise + (error * (abs(beams) ** 2).sum((1, 2))[:, None]).sum(0)
    rates = []
    for user, stations in enumerate(np.broadcast_to(mask, H.shape[:2])):
        heard = signals[:, stations].reshape(len(H), -1, beams.shape[-1])
        each = heard @ heard.conj().mT
        total = np.diag(np.repeat(noise[stations], H.shape[2])) + each.sum(0)
        rates.append(np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - each[user])[1])
    return np.array(rates) / np.log(2)


def powers(solution):
    return (abs(solution.beamformers) ** 2).sum((-2, -1))


@pytest.mark.parametrize("name", MASKS)
def test_rates_are_those_of_the_stations_mmse_receivers(name):
    problem = dfp.Problem.from_uplink(H, POWER, NOISE, served_by=MASKS[name], csi_error=ERROR)
    gains = (abs(H) ** 2).sum((2, 3))
    mask = gains == gains.max(1, keepdims=True) if MASKS[name] is None else MASKS[name]
    np.testing.assert_allclose(
        dfp.rates(problem, BEAMS), rates_of(H, BEAMS, NOISE, mask, ERROR), atol=1e-12
    )


def test_a_subbands_rate_is_its_mean_and_a_user_keeps_one_station():
    band = normal(4, 3, *H.shape)
    gains = (abs(band) ** 2).sum((0, 3, 4))
    each = [rates_of(x, BEAMS, NOISE, gains == gains.max(1, keepdims=True)) for x in band]
    found = dfp.rates(dfp.Problem.from_uplink(band, POWER, NOISE, subband=2), BEAMS)
    np.testing.assert_allclose(found, [np.mean(each[:2], 0), each[2]])


def test_the_separated_receivers_work_on_the_stacked_signals_of_all_stations():
    problem = dfp.Problem.from_uplink(H, POWER, NOISE, served_by=CLUSTERS)
    beams, receivers, sinr = dfp.separate_streams(problem, BEAMS)
    gains = np.einsum("kas,jat,jtd->ksjd", receivers.conj(), H.reshape(5, 6, 2), beams)
    np.testing.assert_allclose(np.einsum("ksks->ks", gains), 1)
    noise = np.einsum("kas,a->ks", abs(receivers) ** 2, NOISE.repeat(2))
    np.testing.assert_allclose(1 / sinr, (abs(gains) ** 2).sum((2, 3)) - 1 + noise)
    np.testing.assert_allclose(np.log2(1 + sinr).sum(-1), dfp.rates(problem, BEAMS))
    assert not receivers.reshape(5, 3, -1)[~CLUSTERS].any()


@pytest.mark.parametrize("method", slow_except(["wmmse", "fastfp", "fastfp-momentum"], "wmmse"))
def test_a_method_takes_the_steps_of_the_downlink_in_which_each_user_is_a_station(method):
    weights, white = np.array([1, 2, 1, 3, 1]), H / np.sqrt(NOISE)[:, None, None]
    copies = (CLUSTERS[:, None, :, None, None] * white).reshape(5, 1, 5, 6, 2)
    disguised = dfp.Problem(copies, POWER, 1.0, weights[:, None])
    wanted = dfp.solve(disguised, method, iterations=5, precision="double")
    problem = dfp.Problem.from_uplink(H, POWER, NOISE, weights, CLUSTERS)
    found = dfp.solve(problem, method, iterations=5)
    np.testing.assert_allclose(found.rates, wanted.rates[:, 0], atol=2e-3)
    assert found.wsr == pytest.approx(wanted.wsr, rel=1e-4) and found.beamformers.shape == (5, 2, 2)


@pytest.mark.parametrize("served_by", [None, True])
def test_users_with_the_same_stations_share_the_channels(served_by):
    large = normal(5, 12, 2, 30, 1).astype(np.complex64)

    def solved(x):
        return dfp.solve(dfp.Problem.from_uplink(x, 1.0, 1.0, 1.0, served_by), "fastfp").wsr

    assert max(map(np.prod, shapes(jax.make_jaxpr(solved)(large).jaxpr))) <= 4 * large.size


@pytest.mark.slow
def test_max_min_and_the_least_power_are_those_of_the_fixed_points():
    problem = dfp.Problem.from_uplink(1e-5 * SINGLE, 100.0, 1e-8, served_by=CLUSTERS)
    best = np.array([max_min_sinr(x, CLUSTERS) for x in SINGLE])
    found = dfp.solve(problem, objective="max-min")
    np.testing.assert_allclose(np.exp2(found.rates.min(1)) - 1, best, rtol=1e-3)
    assert not found.status.any()

    floors = np.log2(1 + best * [0.9, 1.02])[:, None]
    found = dfp.solve(problem, objective="min-power", min_rate=floors)
    least = 100 * least_powers(SINGLE[0], CLUSTERS, 0.9 * best[0])
    np.testing.assert_allclose(powers(found)[0], least, rtol=7e-3)
    assert found.status.tolist() == [dfp.Status.OK, dfp.Status.INFEASIBLE]
    unlimited = dfp.Problem.from_uplink(1e-5 * SINGLE[0], np.inf, 1e-8, served_by=CLUSTERS)
    found = dfp.solve(unlimited, objective="min-power", min_rate=floors[0])
    np.testing.assert_allclose(powers(found), least, rtol=7e-3)


@pytest.mark.slow
def test_the_default_switches_off_a_user_whose_null_costs_more_than_it_brings():
    """WMMSE stays at full power here, where no small step gains."""
    near = 1e3 * np.array([[1.0, 0], [0.9, 0.005]]).reshape(2, 1, 2, 1)
    problem = dfp.Problem.from_uplink(near, 1.0, 1.0)
    found = dfp.solve(problem)
    assert found.wsr == pytest.approx(np.log2(1 + 1e6), rel=1e-4) and not found.rates[1]
    assert found.wsr > 1.1 * dfp.solve(problem, "wmmse").wsr
    assert found.methods == "wmmse, duality"

    faint = dfp.Problem.from_uplink(np.diag([1e3, 1e-2]).reshape(2, 1, 2, 1), 1.0, 1.0)
    assert dfp.solve(faint).rates[1] == pytest.approx(np.log2(1.0001), rel=1e-3)


@pytest.mark.slow
def test_the_default_brings_back_the_users_who_are_off_in_its_start():
    problem = dfp.Problem.from_uplink(SINGLE, POWER, NOISE, served_by=CLUSTERS)
    cold, warm = (
        dfp.solve(problem, objective="max-min", init=x) for x in (None, np.zeros((5, 1, 1)))
    )
    np.testing.assert_allclose(warm.rates, cold.rates, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal",
    [{"min_rate": 0.5}, {"objective": "proportional-fair"}, {"objective": "max-min"}],
    ids=str,
)
def test_optimise_gains_nothing_on_the_default_under_errors_and_subbands(goal):
    weights, band = np.array([1, 2, 1, 1.5, 1]), normal(6, 2, *H.shape[:3], 1) + H[..., :1]
    problem = dfp.Problem.from_uplink(
        band, POWER, NOISE, weights, CLUSTERS, subband=2, csi_error=ERROR
    )
    found = dfp.solve(problem, **goal)
    assert not found.status.any() and (powers(found) <= POWER * (1 + 1e-5)).all()
    objective, subject_to = {
        None: (lambda x, _: x.rates @ weights, lambda x, _: [(0.5, x.rates)]),
        "proportional-fair": (
            lambda x, _: jax.numpy.exp(jax.numpy.log(x.rates) @ weights / 6.5),
            None,
        ),
        "max-min": (lambda x, _: x.variables, lambda x, _: [(x.variables * weights, x.rates)]),
    }[goal.get("objective")]
    level = (found.rates / weights).min()
    best = dfp.optimise(problem, objective, subject_to, variables=level, init=found.beamformers)
    np.testing.assert_allclose(best.solution.rates, found.rates, rtol=0.02)
    point = Point(found.rates[0], None, None, level)
    assert best.value == pytest.approx(float(objective(point, None)), rel=1e-3)


@pytest.mark.slow
def test_optimise_limits_what_the_users_send_towards_another_receiver():
    probe = normal(7, 10)
    found = dfp.optimise(
        dfp.Problem.from_uplink(H, POWER, NOISE),
        lambda x, _: x.rates.sum(),
        lambda x, _: [((abs(probe @ x.precoder) ** 2).sum(), 0.1), (x.power.sum(), 4.0)],
        init="wmmse",
    )
    heard = abs(np.einsum("kt,kts->ks", probe.reshape(5, 2), found.solution.beamformers)) ** 2
    np.testing.assert_allclose([heard.sum(), powers(found.solution).sum()], [0.1, 4], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal",
    [{}, {"objective": "max-min"}, {"objective": "min-power", "min_rate": 0.5}],
    ids=str,
)
def test_the_optimum_has_the_gradient_of_finite_differences(goal):
    arrays = (SINGLE[0], POWER, NOISE, np.array([1, 2, 1, 1.5, 1]), ERROR)
    moves = (normal(8, *SINGLE[0].shape), POWER[::-1], NOISE[::-1], np.eye(5)[0], ERROR[::-1])

    def value(step):
        *given, error = (x + step * move for x, move in zip(arrays, moves, strict=True))
        problem = dfp.Problem.from_uplink(*given, CLUSTERS, csi_error=error)
        return dfp.optimum(problem, precision="double", tol=1e-7, **goal)

    with jax.enable_x64():
        assert jax.grad(value)(0.0) == pytest.approx((value(1e-3) - value(-1e-3)) / 2e-3, rel=0.01)


@pytest.mark.slow
def test_the_default_is_the_same_under_jit_and_vmap():
    def solved(x):
        return dfp.solve(dfp.Problem.from_uplink(x, POWER, NOISE)).rates

    np.testing.assert_allclose(jax.jit(jax.vmap(solved))(SINGLE), solved(SINGLE), atol=0.01)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ({"channels": H[0]}, {}, r"\[..., user, bs, rx, tx\]"),
        ({"power": NOISE}, {}, r"power has shape \(3,\).*\(5, 3, 2, 2\); give a scalar or \(5,\)"),
        ({"noise": POWER}, {}, r"noise has shape \(5,\).*or \(3,\)"),
        ({"served_by": CLUSTERS.T}, {}, r"served_by has shape \(3, 5\)"),
        ({"csi_error": ERROR.T}, {}, r"csi_error has shape \(3, 5\)"),
        ({"antenna_power": 1.0}, {}, "uplink does not serve antenna_power"),
        ({}, {"min_rate": NOISE}, r"min_rate has shape \(3,\)"),
        ({}, {"max_rate": 1.0}, "uplink does not serve max_rate"),
        ({}, {"max_streams": 1}, "uplink does not serve max_streams"),
        ({}, {"links": 2}, "uplink does not serve links"),
        ({}, {"method": "rzf"}, "rzf does not serve the uplink; use the method deepfp-plus, wmmse"),
        ({}, {"init": "zf"}, "zf does not serve the uplink"),
        ({}, {"init": BEAMS[:3]}, r"init has shape \(3, 2, 2\); give \(5, 2, streams\)"),
        ({}, {"model": "deepfp-plus"}, "no model serves the uplink"),
    ],
)
def test_what_it_does_not_serve_is_refused(given, options, words):
    with pytest.raises(dfp.InputError, match=words):
        arguments = {"channels": H, "power": POWER, "noise": NOISE} | given
        dfp.solve(dfp.Problem.from_uplink(**arguments), **options)
