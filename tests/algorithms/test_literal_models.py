"""The shipped models with the paper's literal input, and picking a model by its name."""

import csv
import dataclasses
import json
import shutil

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import models
from deepfp_jax.evaluation import compare
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource
from deepfp_jax.training.shipped import LITERAL_RUNS
from tests.support import FIXTURES, ROOT, TINY_NETWORK, channels

ONE, SEVEN = "deepfp-literal-1-cell", "deepfp-literal-7-cells"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_name_picks_the_same_model_in_the_library_and_on_the_command_line(cli):
    np.save("h.npy", h := channels())
    flags = ("--power", 1, "--noise", 1, "--method", "deepfp", "--model", SEVEN.upper())
    cli("solve", "h.npy", *flags, "--out", "r.npz")
    problem = dfp.Problem(h, 1.0, 1.0)
    named = dfp.solve(problem, "deepfp", model=SEVEN).wsr
    assert np.load("r.npz")["wsr"] == pytest.approx(named, rel=1e-5)
    assert dfp.solve(problem, "deepfp").wsr != pytest.approx(named, rel=1e-3)


def test_the_defaults_keep_our_input():
    assert {models.shipped_model("deepfp", n).architecture.features for n in (1, 7)} == {"scaled"}


def test_a_file_comes_before_a_shipped_model_of_its_name():
    shutil.copy(FIXTURES / "lambda-model-v2.npz", ONE)
    assert dfp.load_model(ONE).architecture.features == "paper-lambda"


def test_an_unknown_name_gets_the_list_and_a_missing_file_gets_no_stand_in():
    with pytest.raises(dfp.InputError, match=f"missing.*{ONE}, {SEVEN}"):
        dfp.load_model("literal")
    for path in (f"{ONE}.npz", f"./{ONE}", f"runs/{ONE}"):
        with pytest.raises(dfp.InputError, match="missing"):
            dfp.load_model(path)


@pytest.mark.slow
def test_training_and_evaluation_take_a_name(cli):
    short = ("--steps", 2, "--validation-size", 2)
    cli("train", "--init-from", ONE, *TINY_NETWORK, *short, "--out", "run")
    assert dfp.load_model("run").architecture == dfp.load_model(ONE).architecture
    flags = ("--methods", "deepfp", *TINY_NETWORK, "--samples", 2, "--json")
    named, usual = (
        json.loads(cli("evaluate", *flags, *more).out)["methods"][0]["sum_rate"]
        for more in (("--checkpoint", ONE), ())
    )
    assert named != usual


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells", "samples", "share"), [(ONE, 1, 1000, 0.97), (SEVEN, 7, 32, 0.965)]
)
def test_their_shares_of_fastfp(name, cells, samples, share):
    source = ScenarioSource(dataclasses.replace(PRESETS["paper"], cells=cells), seed=0)
    literal, fastfp = (
        compare.measure(entry, source, samples, 0, timed=False).wsr.mean()
        for entry in (compare.Entry("deepfp", model=dfp.load_model(name)), compare.Entry("fastfp"))
    )
    assert literal > share * fastfp


@pytest.mark.parametrize("run", LITERAL_RUNS)
def test_each_stored_curve_reaches_the_end_of_its_run(run):
    text = (ROOT / "deepfp_jax/evaluation/paper/curves" / f"{run}.csv").read_text()
    steps = [int(row["step"]) for row in csv.DictReader(text.splitlines())]
    recipe = LITERAL_RUNS[run]
    assert steps == list(range(0, recipe["steps"] + 1, recipe["validate_every"]))


@pytest.mark.slow
def test_the_report_has_their_shares_curves_and_commands(folder, cli):
    cli("reproduce", "features", "table-8-literal", "--quick", "--out", "paper")
    report = (folder / "paper" / "report.md").read_text()
    for words in ("Table II, literal input", "Table VIII, literal input", "1,008,000", "--labels"):
        assert words in report
    assert (folder / "paper" / "literal-1-cells.png").exists()
