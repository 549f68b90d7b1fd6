"""The examples in the docs run."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from tests.support import ROOT, channels


def python_block(page):
    return re.search(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)[1]


def test_the_added_method_ascends_more_slowly_than_fastfp(tmp_path, monkeypatch):
    (tmp_path / "fastfp_trace.py").write_text(python_block("docs/adding-a-method.md"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(registry.TABLE, "fastfp-trace", "fastfp_trace")
    problem = dfp.Problem(channels(batch=(2,)), 10.0, 1.0)
    added = dfp.solve(problem, "fastfp-trace", iterations=5, trace=True)
    assert (np.diff(added.trace) > 0).all()
    assert (added.wsr < dfp.solve(problem, "fastfp", trace=True).trace[:, 5]).all()


def test_readme_example():
    names = {"channels": 1e-5 * channels(batch=(2,))}
    exec(python_block("README.md"), names)
    assert (names["solution"].wsr > 1).all()


def test_conditions_example():
    names = {"channels": 1e-5 * channels(batch=(4,))}
    exec(python_block("docs/conditions.md"), names)
    assert names["solution"].status.tolist() == [dfp.Status.OK]


def test_numpy_example():
    names = runpy.run_path(str(ROOT / "examples" / "numpy_example.py"))
    rzf = dfp.rates(names["problem"], names["baseline"]).sum((1, 2))
    assert (names["solution"].wsr > rzf).all()


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_matlab_example_in_octave(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    command = ["octave", "--no-gui", "--norc", ROOT / "examples" / "matlab_example.m"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "user 5" in done.stdout


def test_cell_free_tutorial(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cell_free.py", "1", str(tmp_path / "cdf.png")])
    names = runpy.run_path(str(ROOT / "examples" / "cell_free.py"))
    cellular, clustered, full = (np.median(x) for x in names["rates"].values())
    assert cellular < clustered < full
    assert (tmp_path / "cdf.png").stat().st_size > 10_000
    exec(python_block("docs/joint-transmission.md"), names := {"channels": names["channels"]})
    assert names["solution"].rates.shape == (1, 40)
