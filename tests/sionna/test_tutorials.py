"""What Sionna's own tutorials ask of a block that stands in for one of theirs."""

import inspect
import sys
import types
import warnings

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm

from deepfp_jax.sionna import LMMSESINR, DeepFPPrecodedChannel, DeepFPPrecoder, installation
from tests.sionna.test_blocks import FFT, NO, SYMBOLS, layout, links, lmmse_rates


def cdl_b(grid, draws, speed):
    config.seed = 0
    handset = channel.tr38901.AntennaArray(1, 1, "dual", "cross", "38.901", 2.6e9)
    panel = channel.tr38901.AntennaArray(1, 4, "dual", "cross", "38.901", 2.6e9)
    model = channel.tr38901.CDL("B", 100e-9, 2.6e9, handset, panel, "downlink", min_speed=speed)
    paths = model(draws, grid.num_ofdm_symbols, 1 / grid.ofdm_symbol_duration)
    frequencies = channel.subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing)
    return channel.cir_to_ofdm_channel(frequencies, *paths, normalize=True)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "rzf"},
        {"wideband_rank": True},
        {"per_stream": True, "objective": "proportional-fair"},
    ],
    ids=["default", "rzf", "wideband", "per-stream"],
)
def test_a_receiver_can_interpolate_between_pilots(settings):
    grid = ofdm.ResourceGrid(
        6, 48, 15e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1, 4]
    )
    streams, h = mimo.StreamManagement(np.ones((1, 1), int), 2), cdl_b(grid, 16, speed=3.0)
    x = ofdm.ResourceGridMapper(grid)(mapping.QAMSource(6)([16, 1, 2, grid.num_data_symbols]))
    sent, h_eff = DeepFPPrecoder(grid, streams, True, no=1e-3, **settings)(x, h)
    estimator = ofdm.LSChannelEstimator(grid, interpolation_type="lin")
    estimate, _ = estimator(channel.ApplyOFDMChannel()(sent, h), 0.0)
    error, power = (x.abs().square().flatten(1).sum(1) for x in (estimate - h_eff, h_eff))
    assert (error / power).max() < 10 ** (-54 / 10)


@pytest.mark.parametrize("axis", [-1, -2], ids=["frequency", "time"])
def test_streams_keep_their_places_where_their_gains_cross(axis):
    grid = ofdm.ResourceGrid(8, 8, 30e3, 1, 2)
    h = torch.zeros(1, 1, 2, 1, 4, 8, 8, dtype=torch.complex64)
    h[0, 0, 0, 0, 0], h[0, 0, 1, 0, 1] = torch.linspace(0.5, 1.5, 8), 1j
    h[..., 4] = 0  # The streams go on after a gap.
    block = DeepFPPrecodedChannel(grid, mimo.StreamManagement(np.ones((1, 1), int), 2), no=0.01)
    g = block.precode(h.transpose(-1, axis), 1.0)[0, 0]
    directions = (g / g.norm(dim=-2, keepdim=True))[g.any(-1).any(-1)]
    assert len(directions) == 56
    torch.testing.assert_close(directions, directions[:1].expand_as(directions), atol=1e-3, rtol=0)


def one_far_user():
    h = links().clone()
    h[:, 3] *= 3e-3
    return h


@pytest.mark.parametrize("rule", [False, True])
def test_a_starved_user_gives_one_warning_and_fairness_serves_it(rule):
    def run(**settings):
        block = DeepFPPrecodedChannel(*layout(), no=NO, wideband_rank=rule, **settings)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            block(one_far_user(), 0.5, alpha=NO)
            h_eff = block(one_far_user(), 0.5, alpha=NO)
        return [str(w.message) for w in seen], lmmse_rates(h_eff).sum((1, 2, 4)).min()

    (message,), least = run()
    assert least == 0 and "get nothing" in message and "proportional-fair" in message
    messages, least = run(objective="proportional-fair")
    assert least > 0 and not messages
    assert not run(weights=[1, 1, 1, 0, 1, 1])[0]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DeepFPPrecodedChannel, ofdm.RZFPrecodedChannel),
        (DeepFPPrecoder, ofdm.RZFPrecoder),
        (LMMSESINR, ofdm.LMMSEPostEqualizationSINR),
    ],
)
@pytest.mark.parametrize("function", ["__init__", "call"])
def test_a_block_takes_every_argument_of_the_one_it_stands_in_for(ours, theirs, function):
    ours, theirs = (
        dict(inspect.signature(getattr(x, function)).parameters) for x in (ours, theirs)
    )
    theirs.pop("kwargs", None)
    in_place = ["no" if name == "alpha" else name for name in theirs]
    assert list(ours)[: len(theirs)] == in_place and theirs.keys() <= ours.keys()
    assert all(ours[name].default == x.default for name, x in theirs.items() if name != "alpha")


def test_alpha_in_the_place_of_no_warns_where_they_differ(recwarn):
    block, twin = DeepFPPrecodedChannel(*layout(), no=NO), DeepFPPrecoder(*layout(), no=NO / 100)
    block(links(), 0.5, None, torch.full((2,), NO))
    block(links(), 0.5, alpha=0.1)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="replaces the constructor's.*alpha"):
        block(links(), 0.5, None, 2 * NO)
    with pytest.warns(RuntimeWarning, match="replaces the constructor's.*alpha"):
        twin(torch.zeros(2, 2, 6, SYMBOLS, FFT) + 0j, links(), NO)


def test_the_sinr_without_whitening_is_that_of_an_equaliser_that_knows_only_the_noise():
    h_eff, block = ofdm.RZFPrecodedChannel(*layout())(links(), 0.5), LMMSESINR(*layout())
    theirs = ofdm.LMMSEPostEqualizationSINR(*layout())(h_eff, NO, interference_whitening=False)
    torch.testing.assert_close(block(h_eff, NO, None, False), theirs, rtol=1e-3, atol=0)
    assert torch.equal(block(h_eff, no=NO, interference_whitening=True), block(h_eff, NO))


def test_the_sinr_without_noise_is_its_limit():
    block, h_eff = LMMSESINR(*layout()), ofdm.RZFPrecodedChannel(*layout())(links(), 0.5)
    torch.testing.assert_close(block(h_eff, 0), block(h_eff, 1e-8 * NO), rtol=1e-3, atol=0)
    h_eff[:, :, :, 1] = h_eff[:, :, :, 0, 1:] = 0  # One stream is left, which nothing disturbs.
    sinr = block(h_eff, 0.0)
    assert sinr.isfinite().all() and (sinr[..., 1, 0] > 1e9).all()
    assert not sinr[..., [0, 2, 3, 4, 5], :].any() and not block(0 * h_eff, 0.0).any()


@pytest.mark.parametrize(
    ("installed", "version", "words"),
    [
        (["sionna"], "1.2.1", "this is 1.2.1; run `pip install --upgrade 'sionna>=2.2'`$"),
        (["sionna-no-rt"], "2.0.1", "--upgrade 'sionna-no-rt>=2.2'"),
        (["sionna"], None, "`pip uninstall sionna`, and then `pip install 'sionna>=2.2'`"),
        ([], None, r"'sionna-no-rt>=2.2'.*\[sionna\]"),
    ],
)
def test_a_missing_or_old_sionna_is_named_with_its_own_package(
    installed, version, words, monkeypatch
):
    monkeypatch.setattr(installation, "_is_installed", installed.__contains__)
    monkeypatch.setitem(
        sys.modules, "sionna", version and types.SimpleNamespace(__version__=version)
    )
    with pytest.raises(ImportError, match=words):
        installation.require_sionna()


def test_two_packages_of_sionna_give_a_warning(monkeypatch):
    assert installation._is_installed("torch") and not installation._is_installed("no-such-package")
    monkeypatch.setattr(installation, "_is_installed", lambda _: True)
    monkeypatch.setattr(sys.modules["sionna"], "__version__", "2.10.0")
    with pytest.warns(RuntimeWarning, match="pip uninstall sionna sionna-no-rt"):
        installation.require_sionna()
