"""Joint transmission: its definition, its known optima, and every way in."""

import chex
import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks.problems import sionna_problems
from deepfp_jax.inputs import masks
from deepfp_jax.scenarios.cell_free import CellFree
from deepfp_jax.sources.simulated import ScenarioSource
from tests.algorithms.test_methods import assert_fit_for_a_gpu
from tests.hard_cases import hard_cases
from tests.support import SHARED, channels, needs_shared, normal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ITERATIVE = ("wmmse", "deepfp-plus")
WITH_GOALS = (*ITERATIVE, "duality")
METHODS = (*WITH_GOALS, "mrt", "rzf", "rzf-local", "zf-greedy")
# Clusters of every size, and nobody for the last user.
MASK = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 1, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 0]], bool)
POWER = np.array([4.0, 9.0, 2.0, 6.0, 3.0])


def literal_rates(h, v, noise=1.0):
    """For `h` `[user, bs, rx, tx]` and `v` `[user, bs, tx, stream]`."""
    received = np.einsum("ubrt,kbts->ukrs", h, v)
    parts = received @ received.conj().mT
    total = parts.sum(1) + np.multiply.outer(noise * np.ones(len(h)), np.eye(h.shape[-2]))
    rest = total - np.einsum("uurs->urs", parts)
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(rest)[1]) / np.log(2)


def station_power(v):
    return (abs(np.asarray(v, complex)) ** 2).sum((-4, -2, -1))


@pytest.mark.parametrize("method", METHODS)
def test_beams_stay_within_mask_and_budgets_and_earn_the_stated_rates(method):
    h, noise = normal(0, 4, 5, 2, 1), np.array([1.0, 0.5, 2.0, 1.0])
    problem = dfp.Problem.from_users(h, POWER, noise, [1, 2, 1, 1], served_by=MASK)
    solution = dfp.solve(problem, method)
    # Two streams, although a station has one antenna.
    assert solution.beamformers.shape == (4, 5, 1, 2)
    assert not solution.beamformers[~MASK].any()
    assert (station_power(solution.beamformers) <= POWER * (1 + 1e-5)).all()
    wanted = literal_rates(h, solution.beamformers, noise)
    np.testing.assert_allclose(solution.rates, wanted, atol=1e-4)
    np.testing.assert_allclose(dfp.rates(problem, solution.beamformers), wanted, atol=1e-9)
    assert solution.rates[3] == 0 < solution.rates[1]
    assert solution.wsr == pytest.approx(wanted @ [1, 2, 1, 1], rel=1e-5)
    with pytest.raises(dfp.InputError, match="at most 2"):
        dfp.solve(problem, method, streams=3)


def test_wmmse_ascends_to_a_point_that_no_station_can_improve():
    h = normal(1, 4, 5, 1, 2)
    problem = dfp.Problem.from_users(h, POWER, 1.0, served_by=MASK)
    solution = dfp.solve(problem, "wmmse", iterations=400, precision="double", trace=True)
    assert (np.diff(solution.trace) >= -1e-9).all()
    for seed in range(50):
        moved = solution.beamformers + 1e-3 * normal(seed, 4, 5, 2, 1) * MASK[..., None, None]
        moved /= np.sqrt(np.maximum(station_power(moved) / POWER, 1))[:, None, None]
        assert literal_rates(h, moved).sum() <= solution.wsr + 1e-5
    again = dfp.solve(problem, "wmmse", init=solution.beamformers, iterations=0, precision="double")
    np.testing.assert_allclose(again.beamformers, solution.beamformers, atol=1e-9)


@pytest.mark.parametrize("method", [*ITERATIVE, "mrt", "rzf-local"])
def test_one_user_gets_every_station_matched_at_full_power(method):
    h = normal(2, 1, 5, 1, 3) * np.array([1, 0.3, 0.1, 2, 0.03])[:, None, None]
    problem = dfp.Problem.from_users(h, POWER, 1.0, served_by=True)
    solution = dfp.solve(problem, method, iterations=16 if method == "deepfp-plus" else None)
    amplitude = np.linalg.norm(h[0], axis=(1, 2)) @ np.sqrt(POWER)
    assert solution.wsr == pytest.approx(np.log2(1 + amplitude**2), rel=1e-4)
    np.testing.assert_allclose(station_power(solution.beamformers), POWER, rtol=1e-2)


def test_single_antenna_stations_are_one_station_with_antenna_limits():
    h = normal(3, 2, 6)
    one = dfp.Problem(h[None, None, None], 6.0, 1.0, antenna_power=1.0)
    many = dfp.Problem.from_users(h.T[None, ..., None], 1.0, 1.0, served_by=True)
    assert dfp.solve(many, "wmmse").wsr == pytest.approx(dfp.solve(one, "wmmse").wsr, rel=1e-3)


@needs_shared
@pytest.mark.parametrize(("method", "shortfall"), [("wmmse", 1e-3), ("deepfp-plus", 5e-3)])
def test_they_reach_the_per_antenna_capacity(method, shortfall):
    optima = np.load(SHARED / "reference" / "optima.npz")
    h = optima["per_antenna_channels"][:, 0, :, 0].swapaxes(-1, -2)[..., None]
    solution = dfp.solve(dfp.Problem.from_users(h, 1 / 6, 1.0, served_by=True), method, 3)
    np.testing.assert_allclose(solution.wsr, optima["per_antenna_capacity"], rtol=shortfall)


@needs_shared
@pytest.mark.slow
def test_clusters_of_three_on_3gpp_drops():
    band = sionna_problems(SHARED / "channels" / "sionna_uma_band.npy")
    h, own = band.channels[:, 0, 1], np.eye(21, dtype=bool)[:, None]
    mask = own | dfp.choose_clusters(h * ~own[..., None, None], 2)
    problem = dfp.Problem(h, band.power, band.noise, served_by=mask)
    wmmse = dfp.solve(problem, "wmmse").wsr
    assert (wmmse >= 0.99 * np.array([497.8, 459.9, 492.9])).all()
    assert (dfp.solve(problem).wsr >= 0.98 * wmmse).all()


@pytest.mark.slow
def test_the_default_keeps_up_with_wmmse_on_cell_free_networks():
    source = ScenarioSource(CellFree(16, 8, 1), 0, rule=masks.Rule(4))
    problem = source.problems("test", range(8))
    assert dfp.solve(problem).wsr.mean() >= 0.98 * dfp.solve(problem, "wmmse").wsr.mean()


@pytest.mark.parametrize("method", ["deepfp-plus", "rzf"])
def test_a_mask_of_own_cells_gives_the_plain_answer(method):
    h, own = channels(), np.broadcast_to(np.eye(2, dtype=bool)[:, None], (2, 2, 2))
    plain = dfp.solve(dfp.Problem(h, [9.0, 4.0], 1.0), method)
    problem = dfp.Problem(h, [9.0, 4.0], 1.0, served_by=own)
    masked = dfp.solve(problem, method)
    np.testing.assert_array_equal(masked.beamformers[own], plain.beamformers.reshape(4, 4, 2))
    assert not masked.beamformers[~own].any()
    np.testing.assert_allclose(dfp.rates(problem, masked.beamformers), plain.rates, atol=1e-4)
    kept = dfp.solve(problem, "wmmse", init=masked.beamformers, iterations=0)
    np.testing.assert_allclose(kept.beamformers, masked.beamformers, atol=1e-5)


@pytest.mark.parametrize("method", ["wmmse", "mrt", "rzf-local"])
@pytest.mark.slow
def test_so_does_the_search_over_shared_stations(method):
    """In a flat list nothing says that the clusters are cells."""
    h = channels(rx=1)
    mask = np.repeat(np.eye(2, dtype=bool), 2, 0)
    flat = dfp.Problem.from_users(h.reshape(4, 2, 1, 4), [9.0, 4.0], 1.0, served_by=mask)
    assert flat.is_joint
    # In single precision the search stalls where the sum rate is flat to rounding.
    plain = dfp.solve(dfp.Problem(h, [9.0, 4.0], 1.0), method, precision="double")
    found = dfp.solve(flat, method, precision="double")
    np.testing.assert_allclose(found.rates, plain.rates.ravel(), rtol=1e-6, atol=1e-9)


def test_centralised_rzf_of_all_stations_is_the_textbook_precoder():
    h = normal(4, 3, 4, 1, 2)
    solution = dfp.solve(dfp.Problem.from_users(h, 5.0, 1.0, served_by=True), "rzf")
    rows = h.reshape(3, 8)
    v = np.linalg.solve(rows @ rows.conj().T + 3 / (4 * 5.0) * np.eye(3), rows).conj()
    v = (v / np.linalg.norm(v, axis=1, keepdims=True)).reshape(3, 4, 2, 1)
    wanted = literal_rates(h, v * np.sqrt(5.0 / station_power(v).max()))
    np.testing.assert_allclose(solution.rates, wanted, rtol=1e-4)


def everything(t, **more):
    """Every other condition at once, with two subcarriers."""
    h = normal(5, 2, 4, 5, 1, 2) + t * normal(6, 2, 4, 5, 1, 2)
    limits = np.array([0.7, 0.6]) * POWER[:, None] * np.array([[0, 1], *[[1, 1]] * 4])
    conditions = {"subband": 2, "csi_error": 0.02 + t, "antenna_power": limits * (1 + t)}
    problem = dfp.Problem.from_users(h, POWER + t, 1.0, served_by=MASK, **conditions)
    goal = {"objective": "proportional-fair", "min_rate": [0.3, 0.3, 0.8, 1.4], "max_rate": 1.5}
    return problem, goal | more


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_with_every_other_condition(method):
    problem, goal = everything(0.0, starts=2)
    solution = dfp.solve(problem, method, **goal if method in WITH_GOALS else {})
    v = solution.beamformers[0]
    assert solution.status == dfp.Status.OK
    assert ((abs(v) ** 2).sum((0, 3)) <= problem.antenna_power * (1 + 1e-4)).all()
    assert (station_power(v) <= POWER * (1 + 1e-4)).all()
    noise = 1 + 0.02 * station_power(v).sum()
    wanted = np.mean([literal_rates(h[0], v, noise) for h in problem.channels], 0)
    np.testing.assert_allclose(solution.rates[0], wanted, atol=1e-4)
    if method in WITH_GOALS:
        assert (wanted[:3] >= 0.999 * np.array([0.3, 0.3, 0.8])).all()


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.slow
def test_max_min_gives_the_user_of_one_station_all_that_it_can_get(method):
    h = normal(1, 4, 5, 1, 2)
    problem = dfp.Problem.from_users(h, POWER, 1.0, served_by=MASK)
    least = dfp.solve(problem, method, objective="max-min").rates[:3].min()
    assert least == pytest.approx(np.log2(1 + POWER[3] * np.linalg.norm(h[2, 3]) ** 2), rel=0.01)


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.slow
def test_hard_cases_are_finite_and_feasible(method):
    names, hard = hard_cases()
    mask = np.array([[[1, 1], [1, 0]], [[0, 1], [1, 1]]], bool)
    problem = dfp.Problem(hard.channels, hard.power, hard.noise, hard.weights, served_by=mask)
    solution = dfp.solve(problem, method)
    assert (solution.status == dfp.Status.OK).all()
    chex.assert_tree_all_finite(solution)
    assert (station_power(solution.beamformers).sum(1) <= problem.power * (1 + 1e-4)).all()
    scored = dfp.rates(problem, solution.beamformers)
    np.testing.assert_allclose(solution.rates, scored, rtol=2e-3, atol=1e-4)
    assert solution.wsr[names.index("20 dB")] > 0.5


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.slow
def test_gradients_with_every_other_condition(method, monkeypatch):
    def wsr(t):
        problem, goal = everything(t, iterations=2)
        return dfp.solve(problem, method, **goal).wsr.sum()

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(wsr))
        difference = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
        assert float(both(0.0)[1]) == pytest.approx(float(difference), rel=1e-4)
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        assert_fit_for_a_gpu(lambda t: wsr(t), 0.0)


@pytest.mark.slow
def test_a_problem_passes_through_jit_vmap_and_grad_and_a_mask_may_be_traced():
    h = normal(7, 2, 4, 5, 1, 2).astype(np.complex64)

    def made(h):
        return dfp.Problem.from_users(h, 3.0, 1.0, served_by=dfp.choose_clusters(h, 2))

    def wsr(problem):
        return dfp.solve(problem, "wmmse", iterations=3).wsr

    wanted = wsr(made(h))
    np.testing.assert_allclose(jax.jit(wsr)(made(h)), wanted, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(lambda h: wsr(made(h)))(h), wanted, rtol=3e-4)
    beams = dfp.solve(made(h), "mrt").beamformers
    assert (jax.grad(lambda p: dfp.rates(p, beams).sum())(made(h)).noise < 0).all()


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.slow
def test_memory_follows_the_channels_and_no_matrix_spans_the_network(method):
    def program(scale):
        source = ScenarioSource(CellFree(53 * scale, 13 * scale, 3), 0, rule=masks.Rule(4))
        return jax.jit(lambda p: dfp.solve(p, method).wsr).lower(source.problems("test", [0]))

    small, large = program(1), program(4)
    assert "x12x12x" in small.as_text()
    assert "159x" not in small.as_text()
    if method == "wmmse":
        sizes = [x.compile().memory_analysis().temp_size_in_bytes for x in (small, large)]
        assert sizes[1] < 16 * sizes[0]


def test_users_who_share_a_cluster_share_its_work():
    def form(rows):
        return masks.form_of(np.array(rows, bool))

    assert form([[[1, 1, 1], [0, 0, 0]], [[1, 1, 1], [1, 1, 1]]]) == (1, 3, False)
    assert form([[[1, 1, 0], [1, 1, 0]], [[0, 1, 1], [0, 0, 0]]]) == (2, 2, False)
    assert form([[[1, 1, 0], [1, 0, 0]], [[0, 1, 1], [0, 1, 1]]]) == (4, 2, False)
    assert form([[[1, 0], [0, 0]], [[0, 1], [0, 1]]]) == (2, 1, True)
    assert form([[[1] * 9 + [0] * 9, [1] + [0] * 17]]).width == 10


def test_choosing_clusters():
    gains_db = np.array([[[0, -20, -3, -9]], [[-30, -20, 0, -np.inf]]])
    h = (1e-25 * 10 ** (gains_db / 20)[..., None, None] * np.ones((2, 2))).astype(np.complex64)

    def chosen(*rule, **more):
        return dfp.choose_clusters(h, *rule, **more)[:, 0].astype(int).tolist()

    assert chosen(2) == [[1, 0, 1, 0], [0, 1, 1, 0]]
    assert chosen(9) == [[1, 1, 1, 1], [1, 1, 1, 0]]
    assert chosen(within_db=10) == [[1, 0, 1, 1], [0, 0, 1, 0]]
    assert chosen(2, 10) == [[1, 0, 1, 0], [0, 0, 1, 0]]
    assert chosen(1, shared_axes=0) == [[0, 0, 1, 0]]


H = channels()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dfp.Problem(H, 1, 1, served_by=np.ones((2, 2, 2))), "give booleans"),
        (lambda: dfp.Problem(H, 1, 1, served_by="all"), "give booleans"),
        (lambda: dfp.Problem(H, 1, 1, served_by=np.eye(2) > 0), r"ends in \(2, 2, 2\)"),
        (
            lambda: dfp.Problem(
                H[None] * np.ones((3, 1, 1, 1, 1, 1)), 1, 1, served_by=np.ones((2,) * 4, bool)
            ),
            "does not fit",
        ),
        (lambda: dfp.Problem(H[:1], 1, 1), "unless served_by"),
        (lambda: dfp.Problem.from_users(normal(0, 4, 5, 1, 2), 1, 1, served_by=MASK.T), "user, bs"),
        (lambda: dfp.Problem.from_users(H[0, 0], 1, 1, served_by=True), "user, bs, rx, tx"),
        (
            lambda: dfp.rates(dfp.Problem(H, 1, 1, served_by=True), np.ones((2, 2, 4, 1))),
            "2, 2, 2, 4, streams",
        ),
        (lambda: dfp.choose_clusters(H), "needs a rule"),
        (lambda: dfp.choose_clusters(H, 0), "at least 1"),
        (lambda: dfp.choose_clusters(H, within_db=-3), "zero or more"),
        (lambda: dfp.choose_clusters(H, 1, shared_axes=2), "in front of"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(dfp.InputError, match=words):
        call()


@pytest.mark.parametrize("method", sorted(set(dfp.methods()) - set(METHODS)))
def test_other_methods_refuse_it(method):
    with pytest.raises(dfp.InputError, match=r"not serve served_by; use the method deepfp-plus"):
        dfp.solve(dfp.Problem(H, 1.0, 1.0, served_by=True), method)
