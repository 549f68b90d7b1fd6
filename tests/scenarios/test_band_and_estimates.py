import dataclasses

import numpy as np
import pytest

from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.scenarios import estimates
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.hexagonal import PRESETS
from tests.support import normal


def test_a_band_has_the_delay_spread_asked_for():
    band = Band(128, spacing_khz=120, delay_spread_ns=400)
    fading = band.rayleigh(np.random.default_rng(0), (4000,))
    assert (abs(fading) ** 2).mean() == pytest.approx(1, rel=0.02)
    profile = (abs(np.fft.ifft(fading * np.hanning(128)[:, None], axis=0)) ** 2).mean(1)
    delays = np.fft.fftfreq(128, 120e3) * 1e9
    mean = np.average(delays, weights=profile)
    assert mean == pytest.approx(400, rel=0.05)
    assert np.average((delays - mean) ** 2, weights=profile) ** 0.5 == pytest.approx(400, rel=0.05)


def test_each_subcarrier_keeps_the_presets_fading_and_no_spread_is_flat():
    scenario = dataclasses.replace(PRESETS["paper"], cells=2, tx_antennas=4)
    plain, wide, flat = (
        scenario.draw(np.random.default_rng(1), band)
        for band in (None, Band(3), Band(3, delay_spread_ns=0))
    )
    np.testing.assert_allclose(abs(wide), np.broadcast_to(abs(plain), wide.shape), rtol=1e-5)
    np.testing.assert_allclose(flat[0], flat[2], rtol=1e-3)
    assert abs(wide[0] / wide[2] - 1).mean() > 0.5


def test_an_estimate_from_pilots_is_the_literal_mmse_estimate():
    gains = np.array([0.1, 1.0, 10.0]).reshape(1, 3, 1)
    h = np.sqrt(gains)[..., None, None] * normal(0, 1, 3, 1, 200, 200)
    variance = Estimator("pilots", pilot_db=3).variance(gains, snr=0.5)
    estimate = estimates.draw(np.random.default_rng(1), h, gains, variance)
    pilot, gain = np.sqrt(10**0.3 * 0.5), gains[..., None, None]
    literal = pilot * gain / (pilot**2 * gain + 1) * (pilot * h + normal(2, *h.shape))
    for each in (estimate, literal):
        np.testing.assert_allclose(mean_gains(h - each), variance, rtol=0.03)
        assert (abs(((h - each) * each.conj()).mean((-2, -1))) < 0.01 * gains).all()


def test_own_links_are_exact_and_the_others_only_a_gain():
    h, own = normal(0, 2, 3, 2, 2, 4), np.eye(2)[:, None]
    gains = mean_gains(h)
    variance = Estimator("own-links").variance(gains, snr=1.0)
    np.testing.assert_array_equal(variance, gains * (1 - own))
    estimate = estimates.draw(np.random.default_rng(0), h, gains, variance)
    np.testing.assert_array_equal(estimate, h * own[..., None, None])
