"""Method files on the command line, and the weights behind the rows of `evaluate`."""

import json
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.cli import train
from deepfp_jax.training.config import TrainConfig
from tests.support import FIXTURES, TINY_NETWORK, channels

OWN = FIXTURES / "own-method"
PLAIN = """
from deepfp_jax.algorithms.base import Method
from neighbour import step
METHOD = Method(step)
"""
FEW = (*TINY_NETWORK, "--samples", 2)
LEVELS = ("--power", 9, "--noise", 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "neighbour", raising=False)
    np.save("h.npy", channels(batch=(2,), rx=1))
    Path("My, code").mkdir()
    Path("My, code/Plain.py").write_text(PLAIN)
    Path("My, code/neighbour.py").write_text("from deepfp_jax.algorithms.fastfp import step")


def rows_of(printed):
    return json.loads(printed.out)["methods"]


def test_solve_takes_a_file_and_a_closed_form_start_and_leaves_no_trace_of_the_file(cli):
    before = dfp.methods(), list(sys.path)
    flags = ("--init", "RZF", "--iterations", 3, "--out", "r.npz")
    cli("solve", "h.npy", *LEVELS, "--method", "My, code/Plain.py", *flags)
    problem = dfp.Problem(np.load("h.npy"), 9.0, 1.0)
    wanted = dfp.solve(problem, "fastfp", init="rzf", iterations=3)
    np.testing.assert_allclose(np.load("r.npz")["rates"], wanted.rates, rtol=1e-4)
    assert np.load("r.npz")["method"] == "Plain.py"
    assert (dfp.methods(), sys.path) == before


def test_evaluate_compares_a_file_from_the_same_start(cli):
    methods = ("--methods", "My, code/Plain.py:3", "--methods", "fastfp:3,rzf")
    own, fastfp, rzf, *yardsticks = rows_of(
        cli("evaluate", *methods, "--init", "rzf", *FEW, "--json")
    )
    assert (own["method"], own["iterations"], own["model"]) == ("Plain.py", 3, None)
    assert rzf["sum_rate"] < own["sum_rate"] == pytest.approx(fastfp["sum_rate"], rel=1e-4)
    assert {row["start"] for row in (own, fastfp, *yardsticks)} == {"rzf"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "bad.py is missing"),
        ("x = 1", "defines no METHOD"),
        ("\ndef step(:", "bad.py, line 2: SyntaxError"),
        ("\n\nimport no_such_module", "bad.py, line 3: ModuleNotFoundError"),
        ("raise SystemExit", "bad.py, line 1: SystemExit"),
        (
            PLAIN.replace("from neighbour import step", "step = lambda n, p, m: n.beams"),
            "line 3: Attr",
        ),
    ],
)
def test_a_mistake_in_the_file_gets_one_line(text, words, refusal):
    if text:
        Path("bad.py").write_text(text)
    assert words in refusal("solve", "h.npy", *LEVELS, "--method", "bad.py")
    assert "bad.py" not in dfp.methods()


def test_a_file_from_windows_is_read_or_its_encoding_is_named(cli, refusal):
    file, solve = Path("My, code/Plain.py"), ("solve", "h.npy", *LEVELS, "--iterations", 3)
    file.write_text(PLAIN, encoding="utf-8-sig", newline="\r\n")
    assert "OK for 2 of 2" in cli(*solve, "--init", "rzf", "--method", file).out
    file.write_text(PLAIN, encoding="utf-16")
    assert "save it as UTF-8" in refusal(*solve, "--method", file)


def test_two_files_of_one_name_are_refused(refusal):
    shutil.copy("My, code/Plain.py", ".")
    assert "rename one" in refusal("evaluate", "--methods", "Plain.py", "My, code/Plain.py")


def test_before_training_the_error_says_to_train_or_to_pass_weights(refusal):
    line = refusal("evaluate", "--methods", OWN / "learned_step.py", *FEW)
    assert "`deepfp train --method learned_step.py`" in line
    assert "--checkpoint" in line
    assert "has no model" in refusal("train", "--method", "My, code/Plain.py")


def test_a_stored_model_or_run_never_has_a_file_imported(refusal, monkeypatch):
    shutil.copytree(OWN / "run", "run")
    for place in (".", "run"):
        Path(place, "learned_step.py").write_text("open('imported', 'w')")
        monkeypatch.syspath_prepend(place)
    assert dfp.load_model("run").architecture.method == "learned_step.py"
    for command in ("train --resume --out run", "evaluate --checkpoint run"):
        assert "imported only where you name it" in refusal(*command.split())
    assert "use method learned_step.py" in refusal("solve", "h.npy", *LEVELS, "--model", "run")
    assert "use method learned_step.py" in refusal("train", "--init-from", "run", *TINY_NETWORK)
    assert not Path("imported").exists()


def test_the_stored_run_of_a_method_file_gives_the_rates_that_it_gave(cli):
    method = runpy.run_path(OWN / "learned_step.py")["METHOD"]
    found = dfp.solve(dfp.Problem(np.load("h.npy"), 9.0, 1.0), method, model=OWN / "run")
    np.testing.assert_allclose(found.rates, json.loads((OWN / "rates.json").read_text()), 1e-4)
    flags = ("--method", OWN / "learned_step.py", "--model", OWN / "run", "--out", "r.npz")
    cli("solve", "h.npy", *LEVELS, *flags)
    np.testing.assert_allclose(np.load("r.npz")["rates"], found.rates, rtol=1e-5)


@pytest.mark.slow
def test_a_run_resumes_from_a_moved_file_and_ends_like_an_unbroken_one(cli):
    shutil.copytree(OWN / "run", "run")  # It was stopped after 2 of its 4 steps.
    file = shutil.copy(OWN / "learned_step.py", "My, code")
    summary = cli("train", "--method", file, "--resume", "--out", "run").out
    cli(*shlex.split(dfp.load_model("run").command)[1:], "--method", file)
    resumed, unbroken = (dfp.load_model(x).params for x in ("run", "runs/learned_step"))
    np.testing.assert_allclose(*(x["Dense_1"]["kernel"] for x in (resumed, unbroken)), atol=1e-5)
    assert (
        abs(
            resumed["Dense_1"]["kernel"] - dfp.load_model(OWN / "run").params["Dense_1"]["kernel"]
        ).max()
        > 1e-4
    )
    advised = shlex.split(summary.splitlines()[-1])[1:]
    assert "Weights of learned_step.py: run" in cli(*advised, "--samples", 2, "--plots", "p").out


@pytest.mark.slow
def test_a_run_whose_layers_were_edited_says_so(refusal):
    shutil.copytree(OWN / "run", "run")
    text = (
        (OWN / "learned_step.py")
        .read_text()
        .replace("architecture.hidden", "architecture.hidden + 1")
    )
    Path("learned_step.py").write_text(text)
    line = refusal("train", "--method", "learned_step.py", "--resume", "--out", "run")
    assert "do not fit the layers" in line


def test_the_command_that_continues_a_run_names_its_file():
    command = train.Command(config=TrainConfig(method="code/mine.py"))
    advice = command._continuation(Path("runs/mine"), True, [])
    assert advice == "deepfp train --resume --out runs/mine --method code/mine.py"


def test_evaluate_names_the_shipped_weights_and_points_to_a_run(cli):
    flags = ("evaluate", "--methods", "deepfp:2", *FEW)
    assert "--checkpoint" not in cli(*flags).err
    shutil.copytree(FIXTURES / "run-v1", "runs/deepfp")
    printed = cli(*flags)
    assert "Weights of deepfp: deepfp-7-cells (shipped)" in printed.out
    assert "add --checkpoint runs/deepfp" in printed.err


@pytest.mark.slow
def test_each_checkpoint_gets_its_own_row(cli):
    names = [str(FIXTURES / "model-v1.npz"), "deepfp-7-cells", "deepfp-1-cell"]
    flags = ("evaluate", "--methods", "deepfp:2", *FEW)
    several = ("--checkpoint", names[0], "--checkpoint", *names[1:])
    rows = rows_of(cli(*flags, *several, "--json"))[:3]
    assert [row["model"] for row in rows] == names
    for row in rows:
        alone = rows_of(cli(*flags, "--checkpoint", row["model"], "--json"))[0]
        assert row["sum_rate"] == alone["sum_rate"]
    assert len({row["sum_rate"] for row in rows}) == 3
    table = cli(*flags, *several).out
    assert "\ndeepfp#3  2 " in table
    assert "Weights of deepfp#3: deepfp-1-cell" in table
