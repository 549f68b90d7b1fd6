"""Conditions in channel files, whatever the order of their axes."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.files import blocks, results
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.system import processes
from tests.support import assert_within_budgets, channels, normal

pytestmark = pytest.mark.filterwarnings("ignore:.*also fits")
AXES = ["batch", "freq", "user", "bs", "rx", "tx"]
H = channels(batch=(3, 5))
FLAT = H.reshape(3, 5, 4, 2, 2, 4)
ERROR, LIMITS = 0.1 * abs(normal(1, 3, 4, 2)) ** 2, 0.2 + abs(normal(2, 2, 4))
LEVELS = {"power": 4.0, "noise": 1.0}
FLAGS = ("--power", 4, "--noise", 1, "--serving", "blocks", "--layout", " ".join(AXES))


def in_order(values, own, order):
    return values.transpose([own.index(axis) for axis in order if axis in own])


@given(st.permutations(AXES), st.sampled_from([100, 400, 2**22]))
def test_freq_and_the_arrays_are_found_in_any_order(tmp_path_factory, order, block):
    path = tmp_path_factory.mktemp("order") / "h.npz"
    weights = abs(normal(3, 3, 3, 4))
    np.savez(
        path,
        H=in_order(FLAT, AXES, order),
        e=in_order(ERROR, ["batch", "user", "bs"], order),
        w=in_order(weights, ["batch", "freq", "user"], order),
        limit=in_order(LIMITS, ["bs", "tx"], order),
    )
    reading = {
        "variable": "H",
        "layout": " ".join(order),
        "serving": "blocks",
        "weights": "w",
        "conjugate": False,
        **LEVELS,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_ENTRIES_PER_BLOCK", block)
        loaded = dfp.load_channels(path, subband=2, csi_error="e", antenna_power="limit", **reading)
    problem = loaded.problem
    assert (problem.subband, problem.batch_shape) == (2, (3, 3))
    np.testing.assert_array_equal(problem.channels, H)
    np.testing.assert_array_equal(loaded.in_file_order(problem.weights), weights)
    np.testing.assert_array_equal(loaded.in_file_order(problem.csi_error)[:, 2], ERROR)
    np.testing.assert_array_equal(problem.antenna_power[1, 2], LIMITS)


def test_an_error_in_db_follows_each_links_mean_gain_over_its_subband(tmp_path):
    np.save(tmp_path / "h.npy", H)
    problem = dfp.load_channels(tmp_path / "h.npy", subband=3, csi_error_db=-10, **LEVELS).problem
    for band, part in enumerate((H[:, :3], H[:, 3:])):
        np.testing.assert_allclose(
            problem.csi_error[:, band], (abs(part) ** 2).mean((1, 5, 6)) / 10
        )


def test_a_limit_may_be_per_antenna_or_per_station(tmp_path):
    np.save(tmp_path / "h.npy", channels(cells=3, tx=3))
    for limits in (np.arange(3.0), np.arange(3.0)[:, None]):
        problem = dfp.load_channels(tmp_path / "h.npy", antenna_power=limits, **LEVELS).problem
        np.testing.assert_array_equal(problem.antenna_power, np.broadcast_to(limits, (3, 3)))


def test_a_share_may_begin_inside_a_band(tmp_path, monkeypatch):
    np.save(tmp_path / "h.npy", H)
    file = ChannelFile(tmp_path / "h.npy", subband=2, **LEVELS)
    file.share = range(2, 7)
    monkeypatch.setattr(processes, "gather", lambda x, _: np.concatenate([x[:2], x, x[:2]]))
    found = results.solve_file(file, "mrt", 0, {}, lambda *_: None)["wsr"]
    wanted = dfp.solve(dfp.Problem(H, subband=2, **LEVELS), "mrt").wsr
    np.testing.assert_allclose(found.ravel()[2:7], wanted.ravel()[2:7], rtol=1e-5)


def test_the_command_solves_as_the_library_does_and_records_the_conditions(tmp_path, cli):
    floors = np.array([0.1, 0.2, 0.3, 0.4])
    io.savemat(tmp_path / "h.mat", {"H": FLAT, "e": ERROR, "limit": LIMITS, "floor": floors})
    printed = cli(
        *("solve", tmp_path / "h.mat", "--variable", "H", *FLAGS, "--method", "wmmse"),
        *("--subband", 2, "--csi-error", "e", "--antenna-power", "limit", "--iterations", 20),
        *("--objective", "proportional-fair", "--min-rate", "floor", "--max-rate", 9),
        *("--out", tmp_path / "r.npz"),
    ).out
    error = ERROR.reshape(3, 1, 2, 2, 2)
    problem = dfp.Problem(H, subband=2, csi_error=error, antenna_power=LIMITS, **LEVELS)
    goal = {"objective": "proportional-fair", "min_rate": floors.reshape(2, 2), "max_rate": 9}
    wanted = dfp.solve(problem, "wmmse", iterations=20, **goal)
    result = np.load(tmp_path / "r.npz")
    np.testing.assert_allclose(result["rates"], wanted.rates.reshape(3, 3, 4), rtol=1e-4)
    assert_within_budgets(problem, result["beamformers"])
    assert (result["format_version"], result["subband"]) == (2, 2)
    assert result["objective"] == "proportional-fair"
    recorded = {"csi_error": ERROR[0], "antenna_power": LIMITS, "min_rate": floors, "max_rate": 9}
    for name, values in recorded.items():
        assert (result[name][0, 2] == values).all()
    assert json.loads(str(result["settings"]))["min_rate"] == "floor"
    least, fifth, median = np.percentile(result["rates"], [0, 5, 50])
    assert f"least {least:.4f}, 5th percentile {fifth:.4f}, median {median:.4f}" in printed
    assert f"Status: OK for {(wanted.status == dfp.Status.OK).sum()} of 9 problems" in printed


def test_the_summary_names_the_problems_that_failed_and_no_others(tmp_path, cli):
    np.save(
        tmp_path / "h.npy", channels(batch=(3,), rx=1) * np.reshape([1, 0.01, 1], (3, *[1] * 5))
    )
    command = ("solve", tmp_path / "h.npy", "--power", 10, "--noise", 1)
    assert cli(*command).out.endswith("Status: OK for 3 of 3 problems\n")
    *_, count, failed = cli(*command, "--min-rate", 0.5).out.splitlines()
    assert count == "Status: OK for 2 of 3 problems"
    assert failed == f"MIN_RATE_UNMET for 1 (from 0: 1): {dfp.Status.MIN_RATE_UNMET.advice}"


def test_the_summary_tells_starved_users_from_absent_ones(tmp_path, cli):
    h = channels(batch=(2,))
    h[0, 0, 0] = 0
    np.save(tmp_path / "h.npy", h)
    flags = ("--power", 4, "--noise", 1, "--method", "wmmse", "--weights", "1,1,1,0")
    assert "2 of 7; 1 more have no channel" in cli("solve", tmp_path / "h.npy", *flags).out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--subband", 0), "at least 1"),
        (("--subband", 2, "--layout", "batch time user bs rx tx"), "needs a freq axis"),
        (("--csi-error", -10), "not in dB"),
        (("--csi-error", "1,2,3"), "(user=4 bs=2) or (batch=3 freq=5 user=4 bs=2)"),
        (("--csi-error", "variance"), "--csi-error variance is not numbers, a file or a variable"),
        (("--csi-error", 1, "--csi-error-db", -10), "keep one"),
        (("--csi-error-db", "nan"), "such as -10"),
        (("--antenna-power", 1, "--antenna-power-dbm", 0), "keep one"),
        (("--antenna-power", "1,2,3"), "(bs=2 tx=4)"),
        (("--min-rate", 3, "--max-rate", 2), "lower the floor or raise the cap"),
        (("--min-rate", "1,2"), "one value per user"),
        (("--objective", "max-min", "--method", "rzf"), "wmmse"),
    ],
)
def test_bad_flags_are_named(tmp_path, refusal, flags, words):
    np.save(tmp_path / "h.npy", FLAT)
    assert words in refusal("solve", tmp_path / "h.npy", *FLAGS, *flags)
