"""A new objective is one file and one row, and a new field one row, as CONTRIBUTING.md shows."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax import objectives
from tests import pages
from tests.support import ROOT, TINY_NETWORK, channels

OBJECTIVE, ROW, METHOD = (
    code for kind, code in pages.blocks("CONTRIBUTING.md") if kind == "python"
)


@pytest.fixture
def harmonic_mean(tmp_path, monkeypatch):
    (tmp_path / "harmonic_mean.py").write_text(OBJECTIVE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(objectives.TABLE, "harmonic-mean", "harmonic_mean")


@pytest.mark.usefixtures("harmonic_mean")
def test_an_added_objective_is_the_one_that_is_maximised():
    # Two links that do not interfere share the budget, so a grid finds the optimum.
    gains, share = np.array([1.0, 30.0]), np.linspace(0.001, 0.999, 999)[:, None]
    problem = dfp.Problem(np.diag(gains**0.5).reshape(1, 2, 1, 1, 2), 2.0, 1.0)
    best = (1 / np.log2(1 + 2 * gains * np.hstack([share, 1 - share]))).sum(-1).min()
    for method in ("wmmse", "deepfp-plus"):
        found = dfp.solve(problem, method, objective="harmonic-mean", iterations=100)
        assert (1 / found.rates).sum() == pytest.approx(best, rel=1e-3)
    fair = dfp.solve(problem, "wmmse", objective="proportional-fair")
    assert (1 / fair.rates).sum() > 1.03 * best


USES = """
import sys, jax, numpy as np, deepfp_jax as dfp
from deepfp_jax.cli.main import main

dfp.use_all_cores()

def powers(beamformers):
    return (abs(beamformers) ** 2).sum((-2, -1))

h, most = np.load("h.npy"), np.array([[1.0, 9], [9, 2]])
problem = dfp.Problem(h, 9.0, 1.0, user_power=most)
for solve in (dfp.solve, jax.jit(dfp.solve, static_argnums=1)):
    sent = powers(solve(problem, "limited").beamformers)
    assert (sent <= most * 1.0001).all() and np.allclose(sent[:, 0, 0], 1), sent
reading = {"power": 9, "noise": 1, "user_power": most}
assert (dfp.load_channels("h.npy", **reading).problem.user_power == most).all()
flags = "solve h.npy --power 9mW --noise 1mW --user-power 0dBm --out r.npz --method".split()
assert main([*flags, "wmmse"]) == 1 and main([*flags, "limited"]) == 0
assert np.load("r.npz")["user_power"].shape == (2, 2, 2)
assert np.allclose(powers(np.load("r.npz")["beamformers"]), 1)
flags = ["evaluate", "--objective", "harmonic-mean", *sys.argv[1:], "--methods"]
assert main([*flags, "rzf"]) == 1 and main([*flags, "wmmse:2"]) == 0
"""


@pytest.mark.slow
def test_added_rows_reach_the_step_the_files_and_the_command_line(tmp_path):
    package = shutil.copytree(ROOT / "deepfp_jax", tmp_path / "deepfp_jax")
    for table, opening, row in [
        ("inputs/fields.py", "FIELDS = {", ROW.partition("{")[2].rpartition("}")[0]),
        ("algorithms/registry.py", "TABLE = {", '"limited": "deepfp_jax.algorithms.limited",'),
        ("objectives/__init__.py", "TABLE = {", '"harmonic-mean": "deepfp_jax.objectives.added",'),
    ]:
        (package / table).write_text((package / table).read_text().replace(opening, opening + row))
    (package / "algorithms" / "limited.py").write_text(METHOD)
    (package / "objectives" / "added.py").write_text(OBJECTIVE)
    np.save(tmp_path / "h.npy", channels(batch=(2,), rx=1))
    command = [sys.executable, "-c", USES, *map(str, TINY_NETWORK), "--samples", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "wmmse does not serve user_power; use the method limited" in done.stderr
    assert "Harm. mean" in done.stdout


@pytest.mark.parametrize(
    "call",
    [
        lambda: dfp.Problem(channels(), 1, 1, min_rate=1),
        lambda: dfp.Problem(channels(), 1, 1, csi=1),
        lambda: dfp.solve(dfp.Problem(channels(), 1, 1), csi_error=1),
        lambda: dfp.solve(dfp.Problem(channels(), 1, 1), iteration=None),
        lambda: dfp.load_channels("h.npy", singly=True),
    ],
)
def test_a_keyword_that_is_no_row_of_the_call_is_refused(call):
    with pytest.raises(TypeError, match="unexpected keyword argument"):
        call()
