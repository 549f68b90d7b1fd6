"""`evaluate` gives the methods the estimate, and scores them on the true channel."""

import json

import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import TINY_NETWORK


def row(report, method):
    return next(row for row in json.loads(report.out)["methods"] if row["method"] == method)


@pytest.mark.slow
def test_a_scenario_its_file_and_the_library_agree(tmp_path, cli):
    path, band = tmp_path / "g.mat", ("--subcarriers", 2, "--delay-spread-ns", 500)
    knowledge = ("--estimate", "pilots", "--pilot-db", 5)
    cli("generate", "--out", path, "--samples", 3, *TINY_NETWORK, *band, *knowledge)
    true = dfp.load_channels(path, subband=2).problem
    known = dfp.load_channels(path, subband=2, variable="estimate", csi_error="csi_error").problem
    goal = {"objective": "proportional-fair", "min_rate": 0.02}
    found = dfp.solve(known, "wmmse", **goal)
    rates = dfp.rates(true, found.beamformers).reshape(3, 4)
    assert abs(rates.sum() / found.wsr.sum() - 1) > 0.01

    flags = ("--subband", 2, *knowledge, "--objective", goal["objective"], "--min-rate", 0.02)
    flags += ("--methods", "wmmse", "--samples", 3)
    for source in ((*TINY_NETWORK, *band), ("--data", path)):
        report = cli("evaluate", *source, *flags, "--json")
        assert json.loads(report.out)["format_version"] == 2
        wmmse = row(report, "wmmse")
        assert wmmse["sum_rate"] == pytest.approx(rates.sum(1).mean(), rel=1e-3)
        assert wmmse["objective"] == pytest.approx(np.exp(np.log(rates).mean(1)).mean(), rel=1e-3)
        assert wmmse["median_user_rate"] == pytest.approx(np.median(rates), rel=1e-3)
        assert wmmse["percent_of_floors_missed"] == pytest.approx(100 * (rates < 0.01998).mean())
    table = cli("evaluate", "--data", path, *flags, "--plots", tmp_path / "plots").out
    assert "  Geo. mean" in table
    assert "Match" not in table
    assert (tmp_path / "plots" / "user_cdf.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--delay-spread-ns", 100), "give --subcarriers"),
        (("--subband", 2, "--delay-spread-ns", -1), "zero or more"),
        (("--subband", 0), "subband is 0"),
        (("--pilot-db", 3), "--estimate pilots"),
        (("--estimate", "pilots", "--csi-error-db", -10), "keep one"),
        (("--csi-error", -1), "not in dB"),
        (("--min-rate", "floors"), "arrays need --data"),
        (("--min-rate", 2, "--max-rate", 1), "lower the floor"),
        (("--subband", 2, "--methods", "gcn-wmmse"), "does not serve subband"),
    ],
)
def test_bad_flags_are_named(refusal, flags, words):
    assert words in refusal("evaluate", *TINY_NETWORK, *flags)
