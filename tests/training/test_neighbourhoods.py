"""Training on a station and its strongest neighbours."""

import json

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.sources import neighbourhoods
from deepfp_jax.sources.options import ChannelOptions, with_values
from deepfp_jax.sources.selection import select_for_training
from tests.support import TINY_RUN, channels


def test_the_strongest_neighbours_stay_and_the_other_senders_become_noise():
    """Station 3 hardly reaches the centre, but is disturbed by it. Station 1 has no user."""
    gains = np.array([[9, 7, 2, 1], [0, 0, 0, 0], [1, 5, 9, 3], [8, 5, 4, 9.0]])
    H = np.sqrt(gains)[None, :, None, :, None, None] * np.ones((2, 3))
    whole = dfp.Problem(H, [1.0, 1, 2, 3], 0.5, np.arange(1.0, 5)[:, None])
    (found,) = neighbourhoods.cut(whole, np.array([0]), 2)
    np.testing.assert_allclose(found.channels[:, 0, :, 0, 0] ** 2, [[9, 1], [8, 9]])
    np.testing.assert_allclose(found.noise[:, 0], [0.5 + 2 * 2, 0.5 + 4 * 2])
    assert found.power.tolist() == [1, 3] and found.weights[:, 0].tolist() == [1, 4]


def test_a_cut_follows_from_its_number_and_a_files_splits_stay_apart(tmp_path):
    H = channels(batch=(10,), cells=5)
    np.save(tmp_path / "h.npy", H)
    flags = {"data": str(tmp_path / "h.npy"), "layout": "native", "power": "1", "noise": "1"}
    (source,) = select_for_training(with_values(ChannelOptions(), flags), 0, 2)
    assert (source.available("train"), source.available("validation")) == (8 * 3, 3)
    first, again = (source.problems("train", x).channels for x in (range(24), [20, 3]))
    np.testing.assert_array_equal(first[[20, 3]], again)
    assert len(np.unique(first[:, 0, 0, 0, 0, 0])) == 24
    assert np.isin(first, H[:8]).all()
    assert np.isin(source.problems("validation", range(3)).channels, H[8]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["deepfp", "deepfp-plus"])
def test_a_model_learns_on_the_cuts_and_is_tested_on_the_whole_network(method, tmp_path, cli):
    flags = ("--cells", 7, "--neighbourhood", 2, "--steps", 60, "--validation-size", 16)
    printed = cli("train", *TINY_RUN, *flags, "--method", method, "--out", tmp_path).out
    assert "--cells 7" in printed and "--neighbourhood" not in printed
    scores = np.genfromtxt(tmp_path / "metrics.csv", delimiter=",", names=True)["validation_wsr"]
    assert scores.max() > scores[0]
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 5


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((*TINY_RUN, "--neighbourhood", 0), "neighbourhood is 0"),
        ((*TINY_RUN, "--neighbourhood", 1, "--cluster", 2), "joint transmission"),
        (("--method", "deepfp-plus", "--neighbourhood", 2), "give --scenario or --data"),
    ],
)
def test_what_cannot_be_cut_is_refused(flags, words, tmp_path, refusal):
    assert words in refusal("train", *flags, "--out", tmp_path / "run")
