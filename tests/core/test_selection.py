"""Whom to serve: the default's choice, its two baselines, `max_streams`, and warm starts."""

import itertools

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks import crowded, shares
from deepfp_jax.scenarios.draws import complex_normal, generator
from tests import literal
from tests.support import SHARED, assert_within_budgets, channels, needs_shared, normal, slow_except

WEIGHTS = 10 ** np.random.default_rng(0).uniform(-1, 0, (16, 1, 10))
CELL = dfp.Problem(channels(batch=(16,), cells=1, users=10, rx=1), 300.0, 1.0, WEIGHTS)
FIELD = SHARED / "channels" / "field"


def powers(solution):
    """`[..., cell, user, stream]`"""
    return (abs(solution.beamformers) ** 2).sum(-2)


def zero_forcing_rate(rows, weights, power):
    costs = np.diag(np.linalg.inv(rows @ rows.conj().T)).real
    low, high = 0.0, 1e9
    for _ in range(80):
        level = (low + high) / 2
        spent = np.maximum(weights * level - costs, 0).sum()
        low, high = (level, high) if spent < power else (low, level)
    return weights @ np.log2(np.maximum(weights * level / costs, 1))


def literal_greedy(rows, weights, power, most=4):
    chosen, best = [], 0
    while len(chosen) < most:
        sets = [[*chosen, k] for k in range(len(rows)) if k not in chosen]
        rate, trial = max((zero_forcing_rate(rows[x], weights[x], power), x) for x in sets)
        if rate <= best * (1 + 1e-9):
            break
        chosen, best = trial, rate
    return best


@pytest.mark.parametrize("most", [None, 2])
def test_zf_greedy_is_the_textbook_search(most):
    rows = CELL.channels[:, 0, :, 0, 0]
    expected = [
        literal_greedy(h, w[0], 300.0, most or 4) for h, w in zip(rows, WEIGHTS, strict=True)
    ]
    np.testing.assert_allclose(
        dfp.solve(CELL, "zf-greedy", max_streams=most).wsr, expected, rtol=1e-4
    )


def test_zf_greedy_fills_the_eigenmodes_of_one_user():
    h = normal(1, 8, 1, 1, 1, 2, 4)
    capacity = [literal.water_filling(np.linalg.svdvals(x) ** 2, 0.5) for x in h[:, 0, 0, 0]]
    np.testing.assert_allclose(
        dfp.solve(dfp.Problem(h, 0.5, 1.0), "zf-greedy").wsr, capacity, rtol=1e-4
    )


def test_rzf_multicell_nulls_the_users_of_other_cells():
    problem = dfp.Problem(channels(batch=(8,), rx=1), 1e3, 1.0)
    ours, per_cell = (dfp.solve(problem, name) for name in ("rzf-multicell", "rzf"))
    leaks = [
        problem.channels[:, 1, :, 0, 0] @ x.beamformers[:, 0, ..., 0].mT for x in (ours, per_cell)
    ]
    assert np.median(abs(leaks[0]) ** 2) < 0.05 * np.median(abs(leaks[1]) ** 2)
    assert ours.wsr.mean() > 1.3 * per_cell.wsr.mean()


def test_the_default_beats_greedy_selection_and_leaves_the_others_at_zero():
    found, greedy = dfp.solve(CELL, trace=True), dfp.solve(CELL, "zf-greedy")
    polished = shares.wmmse_from(shares.plain(CELL), "zf-greedy", 30)
    assert (found.wsr >= greedy.wsr * (1 - 1e-5)).all()
    assert found.wsr.mean() >= polished.mean()
    assert ((powers(found) > 0).sum((1, 2, 3)) <= 4).all()
    assert found.rates[found.rates > 0].min() > 0.01
    np.testing.assert_array_equal(found.trace[:, -1], found.wsr)
    np.testing.assert_allclose(dfp.rates(CELL, found.beamformers), found.rates, atol=1e-3)


@pytest.mark.slow
def test_crowded_cells_with_two_antenna_users_beat_polished_greedy_selection():
    problem = dfp.Problem(crowded.rayleigh((3, 6, 2, 2), 32, 30, 10, 6), 1.0, 1.0)
    found, rival = dfp.solve(problem).wsr, shares.wmmse_from(shares.plain(problem), "zf-greedy", 30)
    assert found.mean() > 1.02 * rival.mean()
    assert (found > 0.96 * rival).all()


def test_links_reach_the_best_on_off_pattern():
    h = crowded.rayleigh((12, 1, 1, 1), 32, 20, 0)
    best = [crowded.best_on_off(abs(one[:, 0, :, 0, 0]) ** 2) for one in h]
    assert dfp.solve(dfp.Problem(h, 1.0, 1.0)).wsr.mean() > 0.99 * np.mean(best)


@pytest.mark.parametrize("method", slow_except(["wmmse", "deepfp-plus"], "wmmse"))
def test_starts_find_interference_alignment(method):
    h = crowded.rayleigh((3, 1, 2, 2), 16, 30, 0)
    found = dfp.solve(dfp.Problem(h, 1.0, 1.0), method, starts=8).wsr
    assert found.mean() > 0.97 * crowded.aligned_rates(h[:, :, 0]).mean()


@pytest.mark.slow
def test_starts_align_four_streams_on_three_links_of_three_antennas():
    h = crowded.rayleigh((3, 1, 3, 3), 16, 40, 0)
    found = dfp.solve(dfp.Problem(h, 1.0, 1.0), starts=8).wsr
    assert (found > 0.95 * crowded.least_leakage_rates(h[:, :, 0])).all()


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layout", "reading", "options", "least"),
    [
        ("overloaded", "user tx", {}, {}, 0.99 * 73.67),
        ("three_links", "cell bs rx tx", {}, {"starts": 8}, 0.95 * 27.46),
        (
            "macro_pico",
            "user bs rx tx",
            {"power": [20, 1, 1, 1], "noise": 1e-13, "cluster": "all"},
            {"streams": 1},
            0.99 * 82.44,
        ),
    ],
)
def test_files_from_the_field(name, layout, reading, options, least):
    reading = {"power": 1000, "noise": 1} | reading
    problem = dfp.load_channels(FIELD / f"{name}.npy", layout=layout, **reading).problem
    assert dfp.solve(problem, **options).wsr >= least


@pytest.mark.slow
def test_users_with_like_channels_are_served_on_different_modes_under_joint_transmission():
    rng = generator(0, "test", 24)  # A station's users differ only in their path loss.
    gains_db = rng.normal([36, 21, 21, 21], [9, 12, 12, 12], (8, 24, 4))
    channels = 10 ** (gains_db[..., None, None] / 20) * complex_normal(rng, (8, 1, 4, 2, 4))
    problem = dfp.Problem(channels[:, None], [20, 1, 1, 1], 1.0, served_by=True)
    found = dfp.solve(problem, streams=1, precision="double")
    assert (found.wsr > shares.strongest(shares.plain(problem), streams=1).scores).all()
    assert ((found.rates > 0).sum((1, 2)) > 6).all()  # The strongest modes span four dimensions.


CAPPED = (
    "zf-greedy",
    "deepfp-plus",
    "wmmse",
    "wmmse-sc",
    "fastfp",
    "fastfp-momentum",
    "rzf-multicell",
)


@pytest.mark.parametrize("method", slow_except(CAPPED, "deepfp-plus", "wmmse", "rzf-multicell"))
def test_no_station_sends_more_than_max_streams(method):
    caps = np.array(list(itertools.product([0, 1, 2, np.inf], repeat=2)))
    problem = dfp.Problem(channels(batch=(len(caps),)), 100.0, 1.0)
    found = dfp.solve(problem, method, max_streams=caps)
    assert ((powers(found) > 0).sum((-2, -1)) <= caps).all()
    assert ((found.wsr > 3) == caps.any(-1)).all()
    assert (found.status == dfp.Status.OK).all()


@pytest.mark.slow
def test_rounding_never_brings_back_a_stream_over_the_cap():
    problem = dfp.Problem(channels(batch=(16,), cells=1, users=6, tx=16), 1000.0, 1.0)
    options = {"objective": "max-min", "init": "rzf", "precision": "double", "iterations": 250}
    found = dfp.solve(problem, "wmmse", max_streams=7, **options)
    assert ((powers(found) > 0).sum((1, 2, 3)) <= 7).all()


@pytest.mark.slow
@pytest.mark.parametrize("cap", [2, 4, 7])
def test_max_streams_with_antennas_to_spare_is_never_below_greedy_zero_forcing(cap):
    snrs = 10 ** np.linspace(-1, 5, 48)[:, None]
    problem = dfp.Problem(channels(batch=(48,), cells=1, users=10, rx=1, tx=24), snrs, 1.0)
    ours, greedy = (dfp.solve(problem, x, max_streams=cap) for x in ("deepfp-plus", "zf-greedy"))
    assert (ours.wsr >= (1 - 1e-4) * greedy.wsr).all()


@pytest.mark.slow
def test_max_streams_picks_the_best_pair_also_with_more_starts():
    rows, pairs = (
        CELL.channels[:, 0, :, 0, 0],
        list(map(list, itertools.combinations(range(10), 2))),
    )
    best = [
        max(zero_forcing_rate(h[x], w[0, x], 300.0) for x in pairs)
        for h, w in zip(rows, WEIGHTS, strict=True)
    ]
    found = dfp.solve(CELL, max_streams=2, starts=3)
    assert ((powers(found) > 0).sum((1, 2, 3)) <= 2).all()
    assert (found.wsr > 0.99 * np.array(best)).all()


@pytest.mark.parametrize("method", slow_except(["deepfp-plus", "wmmse", "zf-greedy"], "zf-greedy"))
def test_max_streams_counts_a_joint_stream_at_each_of_its_stations(method):
    h = normal(2, 8, 6, 4, 1, 2)
    problem = dfp.Problem.from_users(h, 30.0, 1.0, served_by=dfp.choose_clusters(h, strongest=2))
    found = dfp.solve(problem, method, max_streams=[1, 2, 1, 2])
    assert (found.beamformers.any(-2).sum((1, 3)) <= [1, 2, 1, 2]).all()
    assert (found.wsr > 3).all()


@pytest.mark.slow
def test_selection_under_all_conditions_is_no_worse_than_its_baselines():
    h = channels(batch=(6, 1), users=4, tx=2) + 0.2 * channels(1, (6, 2), users=4, tx=2)
    problem = dfp.Problem(h, 100.0, 1.0, subband=2, csi_error=0.003, antenna_power=60.0)
    found = dfp.solve(problem, max_streams=2)
    assert_within_budgets(problem, found.beamformers)
    for rival in ("zf-greedy", "rzf-multicell", "wmmse"):
        assert found.wsr.mean() > dfp.solve(problem, rival, max_streams=2).wsr.mean()


@pytest.mark.slow
def test_a_user_with_a_floor_gets_one_of_the_few_streams():
    floors = np.eye(10)[WEIGHTS.argmin(-1)]
    found = dfp.solve(CELL, min_rate=floors, max_streams=2)
    assert (found.status == dfp.Status.OK).all()
    assert ((found.rates > 0).sum((1, 2)) == 2).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_streams": 1.5}, "give whole numbers"),
        ({"max_streams": -1}, "zero or more"),
        ({"max_streams": [1, 2, 3]}, "max_streams has shape"),
        ({"max_streams": 1, "objective": "max-min"}, "2 users has max_streams 1; raise it"),
        (
            {"max_streams": 1, "method": "rzf"},
            "does not serve max_streams; use the method deepfp-plus",
        ),
    ],
)
def test_a_cap_that_cannot_be_served_is_refused(options, message):
    with pytest.raises(dfp.InputError, match=message):
        dfp.solve(dfp.Problem(channels(), 1.0, 1.0), **options)


@pytest.mark.parametrize("tx", slow_except([16, 4], 16))
def test_a_warm_start_serves_a_user_whose_beam_is_zero(tx):
    h = channels(batch=(8,), tx=tx)
    before = dfp.solve(dfp.Problem(h, 100.0, 1.0, [1, 0]), "wmmse")
    assert not before.beamformers[:, :, 1].any()
    now = dfp.Problem(h, 100.0, 1.0, [0.05, 1])
    warm, cold = dfp.solve(now, init=before.beamformers), dfp.solve(now)
    assert (warm.wsr > 0.98 * cold.wsr).all()
    assert_within_budgets(now, warm.beamformers)


def test_a_textbook_method_warns_of_a_user_that_it_cannot_serve(recwarn):
    h, init = channels(), np.ones((2, 2, 4, 2)) * np.array([1, 0])[:, None, None]
    dfp.solve(dfp.Problem(h, 1.0, 1.0, [1, 0]), "wmmse", init=init)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="zero beam for 2 of the users.*wmmse never serves"):
        assert not dfp.solve(dfp.Problem(h, 1.0, 1.0), "wmmse", init=init).rates[:, 1].any()


@pytest.mark.slow
def test_selection_runs_under_jit_vmap_and_grad():
    h, nudge = channels(batch=(2,), users=4, rx=1, tx=2), normal(9, 2, 4, 2, 1, 2)

    def wsr(t, h):
        return dfp.solve(dfp.Problem(h + t * nudge, 100.0, 1.0), iterations=2, max_streams=2).wsr

    with jax.enable_x64():
        both = jax.jit(jax.vmap(jax.value_and_grad(wsr), (None, 0)))
        difference = (both(1e-6, h)[0] - both(-1e-6, h)[0]) / 2e-6
        np.testing.assert_allclose(both(0.0, h)[1], difference, rtol=1e-4)


def test_the_flag_caps_the_streams_and_is_stored(tmp_path, cli):
    np.save(tmp_path / "h.npy", channels(batch=(3,)))
    flags = ("--power", 100, "--noise", 1, "--method", "zf-greedy", "--max-streams", "1,2")
    cli("solve", tmp_path / "h.npy", *flags, "--out", tmp_path / "r.npz")
    result = np.load(tmp_path / "r.npz")
    assert result["format_version"] == 4
    np.testing.assert_array_equal(result["max_streams"], [[1, 2]] * 3)
    np.testing.assert_array_equal(result["beamformers"].any(-2).sum((-2, -1)), [[1, 2]] * 3)
