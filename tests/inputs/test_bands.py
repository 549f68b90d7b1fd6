import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from deepfp_jax.inputs import bands
from deepfp_jax.inputs.gains import mean_gains
from tests.support import normal


@given(st.integers(1, 20), st.integers(1, 8))
def test_every_way_to_fold_a_band_agrees_with_slicing_it(subcarriers, length):
    values = np.random.default_rng(0).random((2, subcarriers, 3))
    parts = [values[:, first : first + length] for first in range(0, subcarriers, length)]
    means = np.stack([part.mean(1) for part in parts], 1)
    places, shares = bands.cut(subcarriers, length)
    np.testing.assert_allclose(bands.mean(values, length, 1), means)
    np.testing.assert_allclose((values[:, places] * shares[..., None]).sum(2), means)
    np.testing.assert_array_equal(bands.joined(values[:, places], 1, subcarriers), values)
    assert bands.lengths(subcarriers, length).tolist() == [part.shape[1] for part in parts]


def test_a_mean_gain_covers_the_antennas_and_the_subband():
    h = normal(0, 2, 3, 4, 2, 5)  # problem, subcarrier, link, rx, tx
    gains = (abs(h) ** 2).mean((-2, -1))
    np.testing.assert_allclose(mean_gains(h), gains)
    np.testing.assert_allclose(mean_gains(h, 2), np.stack([gains[:, :2].mean(1), gains[:, 2]], 1))
