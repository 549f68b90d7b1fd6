"""A stored result scores on the problem that it came from."""

import numpy as np
import pytest
from scipy.io import loadmat

import deepfp_jax as dfp
from deepfp_jax.sources.options import as_flags
from tests.support import normal

FLAT = "user bs rx tx"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("batch", "options"),
    [
        ((), {"layout": FLAT, "cluster": 2}),
        ((1,), {"layout": f"batch {FLAT}", "cluster": 2}),
        ((3,), {"layout": f"batch {FLAT}", "cluster": 2}),
        ((4,), {"layout": f"batch {FLAT}", "cluster": "all", "pick_users": "1,3"}),
        ((3, 2), {"layout": f"batch freq {FLAT}", "cluster": 2, "subband": 2}),
        ((3,), {"layout": f"batch {FLAT}"}),
    ],
)
def test_rates_of_the_stored_beamformers_are_the_stored_rates(
    cli, tmp_path, batch, options, suffix
):
    np.save(file := tmp_path / "h.npy", normal(0, *batch, 4, 3, 1, 2))
    options, out = options | {"power": 3, "noise": 1}, tmp_path / f"result{suffix}"
    cli("solve", file, *as_flags(options), "--method", "mrt", "--out", out)
    result, loaded = (
        np.load(out) if suffix == ".npz" else loadmat(out),
        dfp.load_channels(file, **options),
    )
    scored = dfp.rates(loaded.problem, result["beamformers"])
    stored = result["rates"].reshape(loaded.serving.shape)
    np.testing.assert_allclose(loaded.in_file_order(scored), stored, atol=1e-5)
    assert "cluster" not in options or scored.shape == stored.shape


def test_a_flat_joint_result_is_a_start_and_has_streams_and_solutions_keep_their_cell(
    cli, tmp_path
):
    np.save(file := tmp_path / "h.npy", normal(0, 3, 4, 3, 1, 2))
    options = {"layout": f"batch {FLAT}", "cluster": 2, "power": 3, "noise": 1}
    cli("solve", file, *as_flags(options), "--method", "mrt", "--out", tmp_path / "r.npz")
    result, problem = np.load(tmp_path / "r.npz"), dfp.load_channels(file, **options).problem
    sinr = dfp.separate_streams(problem, result["beamformers"]).sinr
    np.testing.assert_allclose(np.log2(1 + sinr[..., 0]), result["rates"], atol=1e-3)
    found = dfp.solve(problem, "wmmse", init=result["beamformers"], iterations=0)
    np.testing.assert_allclose(found.rates, result["rates"][:, None], atol=1e-5)
    np.testing.assert_allclose(dfp.rates(problem, found.beamformers), found.rates, atol=1e-5)
