"""The default does the work that each problem needs, and says what it did."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks import envelope, kinds, settled
from benchmarks.problems import paper_problems
from deepfp_jax.default import effort
from tests.support import compilations, normal, slow_except

OK, FAIR = dfp.Status.OK, {"objective": "proportional-fair"}
ALONE, BOTH = "deepfp-plus", "deepfp-plus, duality"
slow = pytest.mark.slow
# Six users on 8 antennas at 40 dB: orthogonal ones, and ones at nearly the same angle.
EASY = 100 * np.linalg.qr(normal(0, 8, 8, 6)).Q.mT.reshape(8, 1, 6, 1, 1, 8)
HARD = 100 * kinds.line_of_sight(8, 14)(np.random.default_rng(0), 8)


def solved(channels, *method, **options):
    return dfp.solve(dfp.Problem(channels, 1.0, 1.0), *method, **options)


def geometric_mean(solution):
    return np.exp(np.log(solution.rates).mean((-2, -1)))


@pytest.mark.parametrize("snr_db", [0, 5, 10, 30])
def test_antennas_to_spare_take_few_layers_and_lose_nothing(snr_db):
    H = 10 ** (snr_db / 20) * normal(snr_db, 256, 1, 4, 1, 1, 8)
    found, all_layers = solved(H), solved(H, iterations=8)
    assert found.iterations.mean() <= 4
    assert found.wsr.mean() > 0.999 * all_layers.wsr.mean()
    assert (found.status == OK).all() and (found.methods == ALONE).all()
    assert found.converged.mean() > 0.97


@slow
def test_the_papers_network_takes_few_layers_and_loses_nothing():
    found, all_layers = (dfp.solve(paper_problems(48), iterations=n) for n in (None, 8))
    assert found.iterations.mean() <= 4
    assert found.wsr.mean() > 0.999 * all_layers.wsr.mean()


def test_hard_problems_alone_go_on_and_reach_the_slow_methods():
    assert (solved(EASY, **FAIR).methods == ALONE).all()
    mixed = solved(np.concatenate([EASY, HARD]), **FAIR)
    assert (mixed.methods[:8] == ALONE).all() and BOTH in mixed.methods[8:]
    assert mixed.iterations[:8].max() < 8 < mixed.iterations[8:].mean()
    assert (mixed.status == OK).all()
    np.testing.assert_allclose(
        mixed.rates,
        dfp.rates(dfp.Problem(np.concatenate([EASY, HARD]), 1, 1), mixed.beamformers),
        1e-3,
    )
    slowly = solved(HARD, "wmmse", init="rzf", iterations=500, precision="double", **FAIR)
    assert geometric_mean(mixed)[8:].mean() > 0.995 * geometric_mean(slowly).mean()


def test_an_answer_does_not_depend_on_the_rest_of_its_batch():
    both = np.concatenate([EASY, HARD])
    order = np.random.default_rng(0).permutation(16)
    first, shuffled = solved(both, **FAIR), solved(both[order], **FAIR)
    for name in ("beamformers", "iterations", "status", "converged", "methods"):
        np.testing.assert_array_equal(getattr(first, name)[order], getattr(shuffled, name))


@slow
def test_easy_problems_do_not_compile_the_finisher():
    easy = 100 * np.linalg.qr(normal(0, 8, 7, 6)).Q.mT.reshape(8, 1, 6, 1, 1, 7)
    dfp.solve(dfp.Problem(easy, 1.0, 1.0), "rzf")  # A first program also tries the kernels.
    with compilations() as seen:
        solved(easy, **FAIR)
    assert len(seen) == 1
    with compilations() as seen:
        assert BOTH in solved(HARD[..., :7], **FAIR).methods
    assert len(seen) == 1


@slow
@pytest.mark.parametrize("given", ["iterations", "trace", "model"])
def test_these_arguments_fix_the_layers(given):
    value = {"iterations": 8, "trace": True, "model": "deepfp-plus"}[given]
    found = solved(HARD, **FAIR, **{given: value})
    assert (found.iterations == 8).all() and (found.methods == ALONE).all()
    assert geometric_mean(found).mean() < 0.98 * geometric_mean(solved(HARD, **FAIR)).mean()


@slow
def test_a_tol_keeps_to_the_one_method():
    assert (solved(HARD, tol=1e-3, **FAIR).methods == ALONE).all()


@slow
def test_under_jit_it_runs_the_layers_that_have_a_gradient():
    found = jax.jit(lambda H: solved(H, **FAIR))(HARD.astype(np.complex64) / 10)
    assert (found.iterations == 8).all() and found.methods is None
    layers = solved(HARD / 10, iterations=8, **FAIR)
    np.testing.assert_allclose(geometric_mean(found), geometric_mean(layers), rtol=2e-3)


def many_hard_cells():
    """Forty cells that do not hear each other are too many for a step of duality."""
    cells = 100 * kinds.line_of_sight(8, 14)(np.random.default_rng(0), 40)
    return cells[:, 0] * np.eye(40)[:, None, :, None, None]


@slow
@pytest.mark.parametrize("options", [{}, {"links": 1}])
def test_in_a_large_network_wmmse_goes_on(options):
    H = many_hard_cells()
    found = solved(H, **FAIR, **options)
    assert found.methods == "deepfp-plus, wmmse" and found.status == OK
    slowly = solved(H, "wmmse", init="rzf", iterations=500, precision="double", **FAIR, **options)
    assert geometric_mean(found) > 0.995 * geometric_mean(slowly)
    layers = solved(H, iterations=64, **FAIR, **options)
    assert geometric_mean(found) > 1.05 * geometric_mean(layers)


@slow
def test_floors_that_wmmse_misses_go_on_to_duality(monkeypatch):
    monkeypatch.setattr(effort, "allowed", lambda *_: effort.Effort(layers=8, runs=0, steps=60))
    monkeypatch.setattr(effort, "PLAIN_WORK", 1)
    floors = 0.99 * solved(HARD, objective="max-min").rates
    found = solved(HARD, min_rate=floors)
    assert "deepfp-plus, wmmse, duality" in found.methods
    assert (found.status != dfp.Status.MIN_RATE_UNMET).all()


@slow
def test_stopping_well_short_is_not_ok(monkeypatch):
    """With far fewer steps than usual, three cells still gain when the last one ends."""
    monkeypatch.setattr(effort, "allowed", lambda *_: effort.Effort(layers=2, runs=0, steps=0))
    monkeypatch.setattr(effort, "PLAIN_WORK", 1)
    H = 10 * normal(0, 8, 3, 2, 3, 2, 4)
    found = solved(H, objective="max-min")
    is_short = found.status == dfp.Status.ITERATION_LIMIT
    assert is_short.any() and not found.converged[is_short].any()
    more = solved(H, iterations=64, objective="max-min")
    assert (found.rates.min((1, 2)) < 0.97 * more.rates.min((1, 2)))[is_short].all()


def test_the_finishers_work_is_bounded_by_that_of_the_layers():
    def allowed(cells, users, tx):
        channels = np.broadcast_to(np.complex64(1), (cells, users, cells, 1, tx))
        problem = dfp.Problem(channels, 1.0, 1.0)
        return effort.allowed(problem, problem.sizes, 1, None, 8)

    assert allowed(1, 6, 8).runs > 1
    assert allowed(1, 4, 1024).runs > 0  # A few users on a large array are a small problem.
    assert allowed(57, 10, 32).runs == 0
    assert allowed(57, 10, 32).layers > allowed(1, 6, 8).layers


@slow
@pytest.mark.parametrize("objective", envelope.OBJECTIVES)
def test_a_row_of_the_envelope(objective, tmp_path):
    kind = kinds.Kind("Line of sight", dfp.Problem(HARD, 1.0, 1.0), {})
    row = envelope.row(kind, objective, envelope.kept_slow_methods(kind, objective, tmp_path))
    assert float(row["Default %"].split()[0]) >= 99
    assert row["Not OK"] == "0 of 8"


def test_the_summary_says_what_ran_and_that_more_streams_fit(tmp_path, cli):
    np.save(hard := tmp_path / "hard.npy", HARD[:, 0, :, 0, 0])
    levels = ("--power", 1, "--noise", 1)
    fair = ("--objective", "proportional-fair", "--out", tmp_path / "out.npz")
    printed = cli("solve", hard, "--layout", "batch user tx", *levels, *fair).out
    count = (solved(HARD, **FAIR).methods == BOTH).sum()
    assert f"duality ran on {count} of 8 problems" in printed and "--streams" not in printed
    np.save(wide := tmp_path / "wide.npy", normal(0, 2, 3, 8))
    printed = cli("solve", wide, "--layout", "user rx tx", *levels, "--method", "mrt").out
    assert "--streams 3" in printed


def test_a_single_user_is_warned_of_the_two_streams():
    H = normal(0, 4, 8)
    with pytest.warns(RuntimeWarning, match="pass streams=4"):
        two = dfp.precode(H, 100.0, 1.0, layout="rx tx", method="zf-greedy")
    four = dfp.precode(H, 100.0, 1.0, layout="rx tx", method="zf-greedy", streams=4)
    assert two.rates.sum() < 0.75 * four.rates.sum()


@pytest.mark.parametrize("shape", slow_except([(4, 8), (2, 4), (8, 16)], (4, 8)))
def test_a_start_is_returned_only_where_layers_would_gain_nothing(shape):
    for name, problem in settled.cells("test", 300, *shape):
        lost = settled.losses(problem)
        assert len(lost) > 5 and lost.max() < 0.3 and lost.mean() < 0.05, name


def test_a_user_who_is_worth_dropping_is_dropped_although_the_powers_are_balanced():
    """Four users at equal angles from each other, too near for all to be served."""
    H = 10 * (np.eye(4, 8) / 20 + np.eye(8)[-1]).reshape(1, 4, 1, 1, 8)
    found = solved(np.stack([H, 10 * np.eye(4, 8).reshape(H.shape)]))
    assert found.iterations[0] > 0 and found.iterations[1] == 0 and found.converged[1]
    assert found.wsr[0] > 2 * solved(H, "rzf").wsr
