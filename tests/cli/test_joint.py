"""Joint transmission from files and scenarios."""

import json
import shutil

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import deepfp_jax as dfp
from deepfp_jax.scenarios.cell_free import CellFree
from tests.conditions.test_joint import MASK, literal_rates
from tests.support import FIXTURES, channels, normal

LEVELS = ("--power", 3, "--noise", 1, "--method", "mrt")
SMALL = ("--scenario", "cell-free", "--access-points", 5, "--users", 3, "--tx-antennas", 2)


def test_a_mask_with_several_stations_in_a_matlab_file(cli, tmp_path):
    h = normal(0, 4, 5, 1, 2)
    savemat(tmp_path / "h.mat", {"H": h.transpose(3, 1, 0, 2), "D": MASK.T.astype(float)})
    reading = ("--layout", "tx bs user", "--serving", "D", "--out", tmp_path / "r.mat")
    printed = cli("solve", tmp_path / "h.mat", *reading, *LEVELS).out
    assert "Joint transmission: the mask D; 0 to 3 stations per user" in printed
    result = loadmat(tmp_path / "r.mat")
    assert result["format_version"] == 3
    np.testing.assert_array_equal(result["served_by"], MASK)
    wanted = literal_rates(h, result["beamformers"].reshape(4, 5, 2, 1))
    np.testing.assert_allclose(result["rates"].ravel(), wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "rule"), [("2", (2,)), ("4 dB", (None, 4)), ("2,4dB", (2, 4)), ("All", (5,))]
)
def test_a_cluster_holds_over_the_band(text, rule, tmp_path):
    h = normal(1, 2, 3, 4, 5, 1, 2)
    np.save(tmp_path / "h.npy", h)
    reading = {"layout": "batch freq user bs rx tx", "power": 1, "noise": 1}
    loaded = dfp.load_channels(tmp_path / "h.npy", cluster=text, **reading)
    wanted = dfp.choose_clusters(h, *rule, shared_axes=1).repeat(3, 1)
    np.testing.assert_array_equal(loaded.in_file_order(loaded.problem.served_by), wanted)


def test_a_file_with_cells_takes_a_mask_and_keeps_its_cells(cli, tmp_path):
    mask = np.array([[[1, 1], [1, 0]], [[0, 1], [0, 1]]], bool)
    np.savez(tmp_path / "h.npz", H=channels(), mask=mask)
    flags = ("--layout", "native", "--serving", "mask", "--out", tmp_path / "r.npz")
    cli("solve", tmp_path / "h.npz", *flags, *LEVELS)
    result = np.load(tmp_path / "r.npz")
    wanted = dfp.solve(dfp.Problem(channels(), 3.0, 1.0, served_by=mask), "mrt")
    np.testing.assert_array_equal(result["served_by"], mask)
    np.testing.assert_allclose(result["beamformers"], wanted.beamformers, atol=1e-6)


def test_generated_drops_are_those_of_evaluate(cli, tmp_path):
    flags = (*SMALL, "--cluster", 2, "--samples", 3)
    cli("generate", *flags, "--out", tmp_path / "g.h5")
    cli("solve", tmp_path / "g.h5", "--method", "mrt", "--out", tmp_path / "r.npz")
    result = np.load(tmp_path / "r.npz")
    assert (result["served_by"].sum(-1) == 2).all()
    report = json.loads(cli("evaluate", *flags, "--methods", "mrt", "--json").out)
    mrt, wmmse = report["methods"]
    assert mrt["sum_rate"] == pytest.approx(result["wsr"].mean(), rel=1e-5)
    assert wmmse["sum_rate"] > mrt["sum_rate"]
    stored = json.loads((FIXTURES / "evaluate-v3.json").read_text())
    assert (report["format_version"], list(mrt)) == (3, [*stored["methods"][0], "model"])
    assert mrt["sum_rate"] == pytest.approx(stored["methods"][0]["sum_rate"], rel=1e-4)


def test_evaluate_with_estimates_on_a_band(cli):
    real = ("--subband", 2, "--estimate", "own-links", "--samples", 2, "--methods", "rzf")
    lines = cli("evaluate", *SMALL, *real).out.splitlines()
    assert "3 users served jointly by 5 stations" in lines[0]
    assert "FastFP" not in lines[2]
    assert [line.split()[0] for line in lines[3:5]] == ["rzf", "wmmse"]


@pytest.mark.slow
def test_a_stored_cell_free_run_resumes_and_trains(cli, tmp_path):
    run = shutil.copytree(FIXTURES / "run-v3", tmp_path / "run")
    assert json.loads((run / "run.json").read_text())["format_version"] == 3
    cli("train", "--resume", "--out", run)
    rows = np.genfromtxt(run / "metrics.csv", delimiter=",", names=True)
    assert rows["step"][-1] == 12
    assert np.isfinite(rows["loss"][-1])
    assert rows["validation_wsr"][-1] != rows["validation_wsr"][-2]
    assert not rows["skipped"].any()
    assert dfp.load_model(run).architecture.method == "deepfp-plus"


def test_stored_channels_give_the_stored_result(cli, tmp_path):
    cli("solve", FIXTURES / "channels-v3.npz", "--method", "rzf", "--out", tmp_path / "r.npz")
    now, then = np.load(tmp_path / "r.npz"), np.load(FIXTURES / "result-v3.npz")
    assert set(now) == set(then)
    for name in ("beamformers", "rates", "served_by", "format_version"):
        np.testing.assert_allclose(now[name], then[name], atol=1e-3)


def test_the_square_wraps_around_and_follows_its_path_loss():
    def loss_db(**changes):
        scenario = CellFree(300, 300, 1, shadowing_db=0, fading="phase", **changes)
        return -20 * np.log10(abs(scenario.draw(np.random.default_rng(0))))

    farthest = 30.5 + 36.7 * np.log10(np.hypot(1000 / np.sqrt(2), 10))
    assert loss_db().max() == pytest.approx(farthest, abs=0.1)
    assert loss_db().min() == pytest.approx(30.5 + 36.7, abs=0.5)
    assert loss_db(wrap_around=False).max() > farthest + 8


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--cluster", "0"), "a count of stations such as 4"),
        (("--cluster", "2.5"), "a count of stations such as 4"),
        (("--cluster", "3dBm"), "a range such as 10dB"),
        (("--cluster", "2", "--serving", "blocks"), "keep one"),
        (("--method", "fastfp"), "use the method deepfp-plus"),
    ],
)
def test_solve_refuses(flags, words, refusal):
    assert words in refusal("solve", FIXTURES / "channels-v3.npz", *flags)


def test_flags_of_the_other_scenario_are_refused(refusal):
    assert "--access-points" in refusal("evaluate", "--scenario", "cell-free", "--cells", 3)
    assert "add --scenario cell-free" in refusal("evaluate", "--side-km", 2)
