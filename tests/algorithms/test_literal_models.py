"""The shipped models with the paper's literal input, and picking a model by its name."""

import csv
import dataclasses
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import models
from deepfp_jax.core import updates
from deepfp_jax.evaluation import compare
from deepfp_jax.evaluation.paper import unsummed
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource
from deepfp_jax.training.shipped import LITERAL_RUNS
from tests.support import FIXTURES, ROOT, TINY_NETWORK, channels, normal

ONE, SEVEN = "deepfp-literal-1-cell", "deepfp-literal-7-cells"
LONG = f"{ONE}-long"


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
    with pytest.raises(dfp.InputError, match=f"missing.*{LONG}, {ONE}, {SEVEN}"):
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
    ("name", "cells", "samples", "share"),
    [(ONE, 1, 1000, 0.97), (LONG, 1, 1000, 0.977), (SEVEN, 7, 32, 0.965)],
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
    assert steps == [*range(0, recipe["steps"], recipe["validate_every"]), recipe["steps"]]


@pytest.mark.slow
def test_the_report_has_their_shares_and_curves_and_says_why_table_8_differs(folder, cli):
    cli("reproduce", "features", "direction", "table-8-literal", "--quick", "--out", "paper")
    report = (folder / "paper" / "report.md").read_text()
    for words in ("Table II, literal input", LONG, "| Not summed", "gains 4.8 bits", "ours 3.3"):
        assert words in report
    assert "Table VIII, literal input" not in report
    assert (folder / "paper" / "literal-1-cells.png").exists()


def test_without_the_sum_in_l_each_user_follows_the_gradient_of_its_own_rate():
    h = jnp.asarray(channels(cells=1, users=3, tx=5))
    network = updates.make_network(3 * h, jnp.array([[1, 2, 0.5]]))
    beams = 0.2 * jnp.asarray(normal(1, 1, 3, 2, 5))

    def nats(beams, user):
        rates = updates.user_rates(network, updates.receive(network, beams))
        return np.log(2) * (network.weights * rates)[0, user]

    found = unsummed.direction(network, updates.receive(network, beams))
    slope = jax.jit(jax.grad(nats))
    for user in range(3):
        np.testing.assert_allclose(
            found[0, user], slope(beams, user)[0, user].conj() / 2, atol=1e-3
        )
