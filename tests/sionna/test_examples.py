"""The manual's examples that need Sionna."""

import re
import runpy
import sys

import numpy as np
import pytest
from sionna.phy import config

import deepfp_jax as dfp
from deepfp_jax import sionna
from tests import pages
from tests.support import ROOT


@pytest.mark.parametrize("page", [page for page in pages.PAGES if pages.python(page, "sionna")])
def test_python(page):
    exec(pages.python(page, "sionna"), names := {})
    assert names["h_eff"].shape == (1, 4, 2, 2, 4, 1, 12)
    assert (names["precoder"].solution.wsr > 1).all()


def test_the_reference_has_every_block():
    listed = re.findall(r"^::: deepfp_jax\.sionna\.(\w+)$", pages.text("docs/reference.md"), re.M)
    assert sorted(listed) == sorted(sionna.__all__)


def test_the_system_simulation_decodes_more_than_its_rivals(tmp_path, monkeypatch, capsys):
    small = ["--drops=2", "--slots=5", "--users=1", "--columns=1", f"--plot={tmp_path}/cdf.png"]
    monkeypatch.setattr(sys, "argv", ["sionna_system.py", *small])
    monkeypatch.setattr(dfp, "use_all_cores", lambda: None, raising=False)  # JAX has started.
    monkeypatch.setattr(config, "device", config.device)  # The example sets it.
    names = runpy.run_path(str(ROOT / "examples" / "sionna_system.py"))
    for runs in names["results"].values():
        *theirs, ours = (names["measures"](drops)[1].mean() for drops in runs.values())
        assert 0 < min(theirs) <= max(theirs) < ours
        for rzf, block in zip(runs["Per-cell RZF"], runs["deepfp-jax"], strict=True):
            assert 0 < 0.9 * rzf.bits.sum() < block.bits.sum()
            assert np.log(rzf.bits + 0.01).mean() < np.log(block.bits + 0.01).mean()
    assert capsys.readouterr().out.count("| Ours over ") == 7
    assert (tmp_path / "cdf.png").stat().st_size > 10_000

    # The same drop, saved as a file, is the same problem.
    net = names["NETWORKS"]["Perfect channels"]
    now = names["draw"](net, 1)[0]
    np.save(tmp_path / "h.npy", now.h.numpy())
    levels = {"power": names["POWER"], "noise": names["NOISE"]}
    loaded = dfp.load_channels(tmp_path / "h.npy", layout="sionna", serving="blocks", **levels)
    block = sionna.DeepFPPrecodedChannel(*net.layout, method="rzf")
    block(now.h, levels["power"] / 2, no=levels["noise"])
    np.testing.assert_allclose(block.solution.wsr, dfp.solve(loaded.problem, "rzf").wsr, rtol=1e-4)
