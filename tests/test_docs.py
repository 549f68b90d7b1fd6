"""Every example in the docs runs. Those that need Sionna or Octave run in their own folders."""

import importlib.util
import json
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks.__main__ import SECTIONS
from deepfp_jax.precoding import Precoding
from tests import pages
from tests.support import ROOT, TINY_NETWORK, TINY_RUN, channels, ending, slow_except, two_processes

ADDING = "docs/adding-a-method.md"
WITH_EXAMPLES = [page for page in pages.PAGES if pages.python(page) or pages.commands(page)]
# Appended to the examples' commands, so that they take seconds.
SHORT_RUN = (*TINY_RUN[len(TINY_NETWORK) :], "--steps", 10, "--validation-size", 2)
SMALL_CELL_FREE = ("--access-points", 2, "--users", 2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It is empty, so a page must make the files that it names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def save_files(page):
    for name, text in re.findall(r"Save this as `(.+)`:\n\n```\w+\n([^`]*)", pages.text(page)):
        Path(name).write_text(text)


def shortened(words):
    network = () if "--data" in words else SMALL_CELL_FREE if "cell-free" in words else TINY_NETWORK
    if words[0] == "train":  # A model that goes on from another has that one's size.
        return [*words, *network, *SHORT_RUN[4 * ("--init-from" in words) :]]
    samples = {"evaluate": 2, "generate": 10}.get(words[0])
    return [*words, *network, "--samples", samples] if samples else words


@pytest.mark.parametrize("page", slow_except(WITH_EXAMPLES, "README.md"))
def test_examples(page, folder, cli, capsys):
    save_files(page)
    if pages.python(page) and page != "CONTRIBUTING.md":  # `test_extending.py` adds its files.
        exec(pages.python(page), names := {})
        results = [x for x in names.values() if isinstance(x, dfp.Solution | Precoding)]
        assert results
        for found in results:
            assert (found.status == dfp.Status.OK).all()
            totals = found.wsr if isinstance(found, dfp.Solution) else found.rates.sum(-1)
            assert (totals > 1).all()
        assert not re.search(r"\de-\d|nan", capsys.readouterr().out), "it looks like a failure"
    for line in pages.commands(page):
        program, *words = shlex.split(line, comments=True)
        if program == "make":  # These install, or are the tests themselves.
            subprocess.run(["make", "-n", *words], cwd=ROOT, check=True, capture_output=True)
        elif program == "pip":  # `make check-install` runs it.
            assert words in (["install", "."], ["install", ".[sionna]"])
        elif program == "python":
            assert words == ["examples/sionna_system.py"], "only this one runs in tests/sionna"
        elif "--coordinator" not in words:
            assert program == "deepfp"
            printed = cli(*shortened(words)).out
            assert not re.search(r"get nothing .*: [1-9]", printed), "it looks like a failure"
            assert "--out" not in words or Path(words[words.index("--out") + 1]).exists()


@pytest.mark.slow
def test_the_commands_for_two_hosts(tmp_path):
    lines = [line for line in pages.commands("docs/training.md") if "--coordinator" in line]
    first, second = (shlex.split(x.replace("/shared", str(tmp_path)), comments=True) for x in lines)
    assert (first[:-1], first[-1], second[-1]) == (second[:-1], "0", "1")
    with two_processes(*shortened(first[1:])) as pair:  # Its later flags name this machine.
        assert [ending(process)[0] for process in pair] == [0, 0]
    assert dfp.load_model(tmp_path / "run").architecture.method == "deepfp"


def test_no_example_is_in_another_language():
    assert {language for page in pages.PAGES for language, _ in pages.blocks(page)} == {
        "csv",
        "matlab",
        "python",
        "sh",
    }


def test_the_benchmarks_that_figures_cite_exist():
    cited = re.findall(
        r"`python -m (benchmarks[.\w]*)([^`]*)`", "".join(map(pages.text, pages.PAGES))
    )
    assert len(cited) > 10
    for module, words in cited:
        assert importlib.util.find_spec(module)
        assert module != "benchmarks" or set(words.split()) <= {*SECTIONS, "SECTION"}


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: deepfp_jax\.(\w+)$", pages.text("docs/reference.md"), re.M)
    assert sorted(listed) == sorted(dfp.__all__)


def test_the_added_method_ascends_more_slowly_than_fastfp(folder):
    save_files(ADDING)
    problem = dfp.Problem(channels(batch=(2,)), 10.0, 1.0)
    added = dfp.solve(
        problem, runpy.run_path("fastfp_trace.py")["METHOD"], iterations=5, trace=True
    )
    assert (np.diff(added.trace) > 0).all()
    assert (added.wsr < dfp.solve(problem, "fastfp", trace=True).trace[:, 5]).all()


@pytest.mark.slow
def test_the_learned_example_beats_the_step_that_it_corrects(folder, cli):
    save_files(ADDING)
    network = (*TINY_NETWORK, "--noise-dbm", -100)  # At a low SNR, 8 plain steps leave no gain.
    cli("train", "--method", "learned_step.py", *network, "--steps", 60)
    rows = ("--methods", "learned_step.py", "fastfp:8", "--checkpoint", "runs/learned_step")
    printed = cli("evaluate", *rows, "--init", "matched", *network, "--json").out
    learned, plain, *_ = json.loads(printed)["methods"]
    assert learned["sum_rate"] > 1.005 * plain["sum_rate"]


@pytest.mark.slow
def test_wmmse_from_the_matched_start_is_below_zero_forcing_as_the_docs_say(capsys):
    exec(pages.python("docs/how-to-choose.md"), {})
    assert capsys.readouterr().out.split() == ["matched", "200", "rzf", "0"]


def test_numpy_example():
    names = runpy.run_path(str(ROOT / "examples" / "numpy_example.py"))
    rzf = dfp.rates(names["problem"], names["baseline"]).sum((1, 2))
    assert (names["solution"].wsr > rzf).all()


@pytest.mark.slow
def test_cell_free_tutorial(tmp_path, monkeypatch):
    names = pages.tutorial("cell_free.py", 1, tmp_path, monkeypatch)
    cellular, clustered, full = (np.median(x) for x in names["rates"].values())
    assert cellular < clustered < full


@pytest.mark.slow
def test_uplink_tutorial(tmp_path, monkeypatch):
    rates = np.array(list(pages.tutorial("uplink.py", 1, tmp_path, monkeypatch)["rates"].values()))
    measures = (rates.sum((1, 2)), np.log(rates + 1e-9).sum((1, 2)), rates.min((1, 2)))
    assert [x.argmax() for x in measures] == [2, 3, 4]


@pytest.mark.slow
def test_least_power_tutorial(tmp_path, monkeypatch):
    names = pages.tutorial("least_power.py", 5, tmp_path, monkeypatch)
    assert (names["least"] <= names["zero_forcing"] * 1.001).all()
    assert (names["least"][0] < names["zero_forcing"][0] / 1.5).all()


@pytest.mark.slow
def test_city_tutorial(tmp_path, monkeypatch):
    names = pages.tutorial("city.py", 25, tmp_path, monkeypatch)
    rzf, fair = (np.log(x).mean() for x in names["rates"].values())
    assert fair > rzf
