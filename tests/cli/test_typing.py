"""Flags as people type them, and `deepfp inspect`."""

import json
import shlex
import subprocess
import sys
import tracemalloc
from importlib.metadata import version

import h5py
import numpy as np
import pytest
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.cli import flags, generate
from deepfp_jax.cli.main import main
from deepfp_jax.files import arrays, inspection
from deepfp_jax.sources.options import as_flags, given
from tests.files.writers import cell, write_v7, write_v73
from tests.support import TINY_NETWORK, channels, normal

QUICK = ("--method", "MRT", "--layout", "Native")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    np.savez("h.npz", H=channels(batch=(3,)), P=[30, 20])


@pytest.mark.parametrize(
    ("typed", "power", "noise"),
    [
        ("--power 20dBm --noise -10dBm", 100, 0.1),
        ("--power 100mW --noise 0.1", 100, 0.1),
        ("--power 0.1 W --noise '100 uW'", 100, 0.1),
        ("--POWER=-10dBW --noise_dbm \N{MINUS SIGN}10", 100, 0.1),
        ("--power-dbm 20dbm --noise-dbm -1e1", 100, 0.1),
        ("--power 20dB --noise 1e\N{MINUS SIGN}1", 100, 0.1),
        ("--power 1,0.1W --noise-dbm -10", [[1000, 100]] * 3, 0.1),
        ("--power '1W, 20dBm' --noise-dbm -10", [[1000, 100]] * 3, 0.1),
        ("--power-dbm P --noise-dbm -10,0,0,10", [[1000, 100]] * 3, [[[0.1, 1], [1, 10]]] * 3),
    ],
)
def test_levels_with_units(cli, typed, power, noise):
    cli("Solve", "h.npz", *shlex.split(typed), *QUICK, "--out=~/r.npz")
    result = np.load("home/r.npz")
    np.testing.assert_allclose(result["power"], power)
    np.testing.assert_allclose(result["noise"], noise)
    assert result["format_version"] == 1 + (np.ndim(power) > 0)


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("--power 40W --noise 1e-3", "give both a unit"),
        ("--power 40furlongs --noise 1", "is not numbers, a file or a variable"),
        ("--power 1,2,3,4 --noise 1", "one value per base station: (bs=2) or (batch=3 bs=2)"),
        ("--power 1 --noise 1 --weights 3W", "no such unit"),
    ],
)
def test_bad_levels_are_named(refusal, typed, words):
    assert words in refusal("solve", "h.npz", *shlex.split(typed), *QUICK)


def test_the_library_takes_units_any_case_and_home():
    np.save("home/h.npy", channels())
    np.save("home/w.npy", np.arange(4))
    options = {"power": "40 W", "noise": "\N{MINUS SIGN}10 dBm", "weights": "~/w.npy"}
    problem = dfp.load_channels("~/h.npy", layout="NATIVE", **options).problem
    assert (problem.power, problem.noise, problem.weights.sum()) == pytest.approx((4e4, 0.1, 6))
    assert dfp.solve(problem, "MRT", precision="Double").wsr.dtype == np.float64


def test_a_scenario_takes_units_and_switches_come_back_from_their_flags():
    def parsed(*words):
        return flags.parse(generate.Command, ["--out", "g.npz", *words], "deepfp generate", "")

    command = parsed("--power", "1W", "--shadowing-db", "6 dB", "--scenario", "Paper-Text")
    scenario = command.simulated.build(command.levels)
    assert (scenario.power_dbm, scenario.shadowing_db, scenario.wrap_around) == (30, 6, True)
    for typed, wanted in [
        ("--wrap-around", True),
        ("--wrap-around False", False),
        ("--no-wrap-around", False),
    ]:
        options = parsed(*typed.split()).simulated
        assert parsed(*as_flags(given(options))).simulated.wrap_around is wanted


@pytest.mark.parametrize(
    "command", ["solve", "inspect", "train", "evaluate", "generate", "reproduce"]
)
def test_help_fits_and_never_says_none(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    text = capsys.readouterr().out
    assert "None" not in text
    assert 60 < max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("h.npz --init zero", "choose from matched, random, mrt, zf, rzf,"),
        ("h.npz --streams two", "'two' is not a whole number"),
        ("h.npz --layuot native", "did you mean --layout?"),
        ("h.npz --power", "expected one argument"),
        ("--power 1", "FILE"),
    ],
)
def test_a_mistyped_flag_is_one_line(typed, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", *typed.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_version(cli):
    assert cli("--version").out.startswith(f"deepfp-jax {version('deepfp-jax')}\nlinear algebra: ")


@pytest.mark.slow
def test_train_and_evaluate_read_what_solve_reads(cli, tmp_path):
    h = channels(batch=(10,), rx=1).reshape(10, 4, 2, 4)
    for station in range(2):
        columns = [h[:, user, station].conj().T for user in range(4)]
        write_v7(f"{station}.mat", {"sim": {"H": cell(columns), "P": 100.0}})
    reading = ("--data", "0.mat", "1.mat", "--layout", "bs tx batch user", "--conjugate")
    reading += ("--power", "sim.P", "--noise", "0dBm", "--serving", "blocks", "--pick-users", ":")
    report = json.loads(cli("evaluate", *reading, "--methods", "mrt", "--json").out)
    wanted = dfp.solve(dfp.Problem(h.reshape(10, 2, 2, 2, 1, 4), 100.0, 1.0), "mrt").wsr.mean()
    assert report["methods"][0]["sum_rate"] == pytest.approx(wanted)
    model = ("--layers", 2, "--hidden", 4, "--batch-size", 2, "--labels", 4, "--steps", 2)
    printed = cli("train", "--out", "run", *reading, *model).out
    assert json.loads((tmp_path / "run" / "run.json").read_text())["format_version"] == 2
    cli("train", "--out", "run", "--resume", *reading)
    assert "1 test problems" in cli(*shlex.split(printed.splitlines()[-1])[1:]).out


@pytest.mark.slow
def test_tables_fit_80_columns(cli):
    real = ("--objective", "Proportional-Fair", "--min-rate", 0.1)
    for more in [("--methods", "fastfp-momentum", "mrt"), ("--methods", "wmmse-sc", *real)]:
        lines = cli("evaluate", *TINY_NETWORK, "--samples", 3, *more).out.splitlines()
        assert max(map(len, lines)) <= 80
        assert "% WMMSE-100" in "".join(lines)


def test_inspect_shows_the_tree_and_a_command_that_runs(cli):
    users = [
        {"channel": 1e-4 * np.exp(1j * normal(n, 2, 4).real), "loc": [1, 2.0]} for n in range(4)
    ]
    write_v7("my data.mat", {"data": cell([{"user": cell(users)}] * 2), "note": "x", "fc": 3.5e9})
    text = cli("inspect", "my data.mat").out
    rows = [" ".join(line.split()) for line in text.splitlines()]
    assert "data.user.channel (2, 4, 4, 2) complex128 -80.0 dB" in rows
    assert {"data.user cell (1, 4)", "note text, skipped", "fc (1, 1) float64 = 3.5e+09"} < set(
        rows
    )
    assert "rx tx user bs rx=2 tx=4 user=4 bs=2" in rows
    printed = cli(*shlex.split(text.splitlines()[-1])[1:], "--method", "mrt")
    assert "Median SNR: 10.0 dB" in printed.out
    assert "y = H x" in printed.out


def test_inspect_does_not_import_jax(tmp_path):
    write_v73(tmp_path / "h.mat", {"H": channels()})
    code = "import sys; from deepfp_jax.cli.main import main; main(['inspect', 'h.mat', 'h.npz'])"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'jax' not in sys.modules"], check=True)


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.mat", "h.h5"])
def test_inspect_reads_a_sample(name, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "SAMPLE_ENTRIES", 2**12)
    h, path = 0.1 * normal(0, 8000, 4, 16), tmp_path / name
    if name == "h.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("H", data=h, chunks=(10, 4, 16))
    else:
        save = {
            "h.npy": np.save,
            "h.npz": np.savez_compressed,
            "h.mat": lambda path, h: io.savemat(path, {"H": h}, do_compression=True),
        }
        save[name](path, h)
    inspection.report(path)  # Imports take memory too.
    tracemalloc.start()
    text = inspection.report(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < h.nbytes / 10
    assert float(text.partition("~")[2].split()[0]) == pytest.approx(-20, abs=0.3)
