"""`deepfp solve`, `generate`, `evaluate` and `reproduce`, as users run them."""

import json
import pickle

import numpy as np
import pytest
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.evaluation import compare
from tests.support import TINY_NETWORK, channels

LEVELS = ("--power", 10, "--noise", 1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", channels(batch=(3,)))
    return tmp_path


def test_solve_writes_what_the_library_returns(folder, cli):
    printed = cli("solve", "h.npy", "--power-dbm", 10, "--noise-dbm", 0, "--out", "r.npz")
    wanted, result = dfp.solve(dfp.Problem(np.load("h.npy"), 10.0, 1.0)), np.load("r.npz")
    for name in ("beamformers", "rates", "wsr"):
        np.testing.assert_array_equal(result[name], getattr(wanted, name))
    assert (result["method"], result["power"], result["format_version"]) == ("deepfp-plus", 10, 1)
    assert "batch=3 cell=2 user=2 bs=2 rx=2 tx=4" in printed.out
    assert "Median SNR: 9." in printed.out
    assert printed.err.count("\n") == 1
    assert "assumed to be native" in printed.err


@pytest.mark.parametrize(
    "settings", [{}, {"subband": 2}, {"subband": 2, "cluster": "all"}, {"subband": 9}]
)
def test_solve_stores_receivers_per_subcarrier_in_the_files_order_of_users(folder, cli, settings):
    np.save("flat.npy", channels(batch=(5, 2)).reshape(5, 2, 4, 2, 2, 4)[:, :, [2, 0, 3, 1]])
    settings = settings | {"layout": "freq batch user bs rx tx", "power": 10, "noise": 1}
    flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
    cli("solve", "flat.npy", *flags, "--method", "rzf", "--receivers", "--out", "r.npz")
    loaded, result = dfp.load_channels("flat.npy", **settings), np.load("r.npz")
    wanted = dfp.separate_streams(loaded.problem, dfp.solve(loaded.problem, "rzf").beamformers)
    place = loaded.serving[0, 0], loaded.slot[0, 0]
    beamformers = result.get("user_beamformers", result["beamformers"])
    for stored, values in zip(
        (beamformers, result["receivers"], result["sinr"]), wanted, strict=True
    ):
        np.testing.assert_allclose(stored, values[:, :, *place], rtol=1e-3, atol=1e-4)
    assert result["format_version"] == (3 if "cluster" in settings else 2)


def test_an_implausible_snr_warns(folder, cli):
    printed = cli("solve", "h.npy", "--power-dbm", 20, "--noise-dbm", -80, "--method", "mrt")
    assert "mistake in units" in printed.err


def write_bad_files():
    h = channels(batch=(3,))
    np.savez("two.npz", a=h, b=h)
    io.savemat("unknown.mat", {"H": h})
    h[2, 1, 0, 1, 0, 3] = np.inf
    np.save("inf.npy", h)
    np.save("objects.npy", np.array([{}], object))
    np.savez("objects.npz", H=np.array([{}], object))
    with open("raw.npy", "wb") as file:
        pickle.dump(h, file)
    with open("binary.mat", "w") as file:
        file.write("Octave-1-L")
    with open("huge.npy", "wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (999, 99, 999, 4, 64)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("h.npy",), "power and noise"),
        (("h.npy", "--power", -1, "--noise", 1), "zero or more"),
        (("h.npy", *LEVELS, "--power-dbm", 3), "keep one"),
        (("h.npy", *LEVELS, "--streams", 3), "at most 2"),
        (("h.npy", *LEVELS, "--layout", "sionna"), "native (batch=3"),
        (("h.npy", *LEVELS, "--layout", "rx tx ue"), "'ue'"),
        (("h.npy", *LEVELS, "--weights", "1,2,3"), "one value per user"),
        (("h.npy", *LEVELS, "--weights", "1,2,3,nan"), "finite"),
        (("h.npy", *LEVELS, "--serving", "blocks"), "cell axis"),
        (("h.npy", *LEVELS, "--variable", "G"), "no numeric array"),
        (("absent.npy", *LEVELS), "missing"),
        (("inf.npy", *LEVELS), "index (2, 1, 0, 1, 0, 3)"),
        (("two.npz", *LEVELS), "--variable"),
        (("unknown.mat", *LEVELS), "shape (3, 2, 2, 2, 2, 4)"),
        (("objects.npy", *LEVELS), "never unpickled"),
        (("objects.npz", *LEVELS), "never unpickled"),
        (("raw.npy", *LEVELS), "never unpickled"),
        (("binary.mat", *LEVELS), "save -v7"),
        (("huge.npy", *LEVELS), "size limit"),
    ],
)
def test_bad_input_is_one_line_and_leaves_the_output_intact(folder, refusal, arguments, words):
    write_bad_files()
    (folder / "r.npz").write_text("earlier")
    before = set(folder.iterdir())
    assert words in refusal("solve", *arguments, "--out", "r.npz")
    assert (folder / "r.npz").read_text() == "earlier"
    assert set(folder.iterdir()) == before


def test_bad_outputs_are_found_before_the_input_is_read(folder, refusal):
    assert "cannot write" in refusal("solve", "absent.npy", *LEVELS, "--out", "h.npy/r.npz")
    assert ".npz or .mat" in refusal("solve", "absent.npy", *LEVELS, "--out", "r.csv")
    np.savez("h.npz", H=channels())
    assert "would replace" in refusal("solve", "h.npz", *LEVELS, "--out", "h.npz")


@pytest.mark.parametrize("name", ["g.npz", "g.mat", "g.h5"])
def test_generated_files_carry_their_levels(folder, cli, name):
    cli("generate", "--out", name, "--samples", 3, "--noise-dbm", -90, *TINY_NETWORK)
    problem = dfp.load_channels(name).problem
    assert (problem.power, problem.noise) == pytest.approx((100, 1e-9))
    assert problem.channels.shape == (3, 2, 2, 2, 1, 4)


@pytest.mark.slow
def test_evaluate_gives_the_same_rates_for_a_scenario_and_its_file(folder, cli):
    cli("generate", "--out", "g.npz", "--samples", 4, *TINY_NETWORK)
    common = ("evaluate", "--json", "--methods", "mrt", "fastfp:7")
    drawn = json.loads(cli(*common, "--samples", 4, "--plots", "plots", *TINY_NETWORK).out)
    read = json.loads(cli(*common, "--data", "g.npz").out)
    assert [r["sum_rate"] for r in drawn["methods"]] == [r["sum_rate"] for r in read["methods"]]
    mrt, short, fastfp, wmmse = drawn["methods"]
    rates = dfp.solve(dfp.load_channels("g.npz").problem, "mrt").wsr
    assert mrt["sum_rate"] == pytest.approx(rates.mean())
    assert mrt["sum_rate_se"] == pytest.approx(rates.std(ddof=1) / 2)
    assert mrt["percent_of_wmmse"] == pytest.approx(100 * rates.mean() / wmmse["sum_rate"])
    assert (short["fastfp_iterations"], fastfp["percent_of_fastfp"]) == (7, 100)
    assert len(list((folder / "plots").glob("*.png"))) == 4
    assert "% WMMSE-100" in cli("evaluate", "--methods", "mrt", "--data", "g.npz").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("evaluate", "--cells", 0), "at least 1"),
        (("evaluate", "--methods", "rwmmse"), "one cell"),
        (("evaluate", "--methods", "wmmse:x"), "iteration count"),
        (("evaluate", "--site-distance-km", 0.4), "--min-distance-km"),
        (("evaluate", "--layout", "native"), "without --data"),
        (("evaluate", "--data", "h.npy", "--cells", 3), "with --data"),
        (("generate", "--out", "g.npy"), ".npz or .mat"),
        (("reproduce", "table-9"), "choose from"),
        (("train", "--method", "wmmse"), "has no model"),
        (("train", "--learning-rate", 0), "above zero"),
        (("slove",), "unknown command"),
    ],
)
def test_bad_flags_are_named(folder, refusal, arguments, words):
    assert words in refusal(*arguments)


@pytest.mark.slow
def test_reproduce_writes_a_report_and_reuses_finished_parts(folder, cli, monkeypatch):
    cli("reproduce", "table-2", "--quick", "--out", "paper")
    report = (folder / "paper" / "report.md").read_text()
    assert "14.826" in report
    assert "Fitted by us" in report
    assert (folder / "paper" / "cdf-1-cells.png").exists()
    monkeypatch.setattr(compare, "measure", lambda *_: pytest.fail("measured again"))
    cli("reproduce", "table-2", "--quick", "--out", "paper")
    assert (folder / "paper" / "report.md").read_text() == report
