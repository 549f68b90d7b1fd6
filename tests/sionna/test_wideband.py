"""NR's rank rule in the blocks, and the beams that are aimed at decoded bits."""

import numpy as np
import pytest
import torch
from sionna.phy import config, mimo, ofdm
from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction

import deepfp_jax as dfp
from deepfp_jax.sionna import (
    LMMSESINR,
    DeepFPPrecodedChannel,
    DeepFPPrecoder,
    StreamSelector,
    codewords,
)
from tests.sionna.test_blocks import (
    FFT,
    NO,
    SYMBOLS,
    USED,
    assert_rates_reach_the_receiver,
    layout,
    links,
    sent_power,
)
from tests.sionna.test_selection import MCS
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("ignore:some scheduled users get nothing")
LOUD = 30 * NO  # Second streams are then worth their power on some subcarriers only.


def layers(block):
    """`[batch, tx, symbol, subcarrier, user]`."""
    is_on = sent_power(block).any(-2)
    return is_on.reshape(*is_on.shape[:-1], -1, 2).sum(-1)


def obeys(block):
    found = layers(block)
    return ((found == 0) | (found == found.max((2, 3), keepdims=True))).all()


def ragged():
    rng = np.random.default_rng(0)
    return 0.5 * (rng.random((2, 2, 6, SYMBOLS, FFT)) < 0.8)


@pytest.mark.parametrize("power", [0.5, ragged()], ids=["all", "ragged"])
@pytest.mark.parametrize("method", ["deepfp-plus", "wmmse", "rzf", "rzf-multicell", "zf-greedy"])
def test_each_user_has_one_rank_within_the_schedule_and_the_budget(method, power):
    block = DeepFPPrecodedChannel(*layout(), method=method, no=LOUD, wideband_rank=True)
    assert_rates_reach_the_receiver(block, block(links(), power), LOUD)
    assert obeys(block)
    scheduled = np.broadcast_to(power, (2, 2, 6, SYMBOLS, FFT))[..., USED].transpose(0, 1, 3, 4, 2)
    used = sent_power(block).sum(-2)
    assert not used[scheduled == 0].any()
    assert (used.sum(-1) <= scheduled.sum(-1) * (1 + 1e-4)).all()
    assert used.sum() > 0.9 * scheduled.sum()  # No power went to streams that were dropped.


def test_without_the_rule_ranks_change_and_fewer_bits_are_decoded():
    phy, bits, config.seed = PHYAbstraction(), [], 0
    for rule in (False, True):
        block = DeepFPPrecodedChannel(*layout(), no=LOUD, wideband_rank=rule)
        h_eff = torch.cat([block(links(seed), 0.5) for seed in range(4)])
        assert obeys(block) == rule
        sinr = LMMSESINR(*layout())(h_eff, LOUD)
        select = StreamSelector(phy, wideband_rank=True, elements_per_entry=48)
        sinr = (sinr * select(sinr)[0]).repeat(1, 48, 1, 1, 1)
        bits.append(phy(InnerLoopLinkAdaptation(phy)(sinr, **MCS), sinr, **MCS)[0].sum())
    assert bits[1] > 1.03 * bits[0]


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "proportional-fair", "subband": 2, "csi_error": 1e-14, "links": 1},
        {"objective": "proportional-fair", "per_stream": True},
        {"objective": "max-min"},
        {"min_rate": 0.5},
        {"antenna_power": 0.4, "precision": "double"},
    ],
    ids=lambda settings: "-".join(map(str, settings)),
)
def test_the_rule_holds_under_every_goal_and_condition(settings):
    block = DeepFPPrecodedChannel(*layout(), no=LOUD, wideband_rank=True, **settings)
    block(links(), 0.5)
    assert obeys(block) and (block.solution.status == dfp.Status.OK).all()
    assert (sent_power(block).sum(-1) <= settings.get("antenna_power", 3) * (1 + 1e-4)).all()
    assert (block.solution.rates >= settings.get("min_rate", 0) * 0.999).all()
    if "objective" in settings:
        assert layers(block).any((2, 3)).all()


@pytest.mark.parametrize("rule", [False, True])
@pytest.mark.parametrize("method", ["deepfp-plus", "rzf-multicell", "zf-greedy"])
def test_max_streams_is_kept(method, rule):
    twin = DeepFPPrecoder(*layout(), method=method, wideband_rank=rule, max_streams=[2, 4])
    twin.channel(links(), 0.5, no=NO)
    assert layers(twin.channel).sum(-1).max((0, 2, 3)).tolist() == [2, 4]
    assert obeys(twin.channel) or not rule


@pytest.mark.parametrize("method", dfp.methods())
def test_every_method_runs_in_the_block(method):
    """One cell of two users, of which the second is scheduled for one stream."""
    grid = ofdm.ResourceGrid(1, 2, 30e3, 1, 4)
    streams = mimo.StreamManagement(np.ones((2, 1), int), 4)
    goal = {"objective": "max-min"} if method == "duality" else {}
    block = DeepFPPrecodedChannel(grid, streams, method=method, wideband_rank=True, **goal)
    h = torch.tensor(normal(0, 1, 2, 2, 1, 8, 1, 2), dtype=torch.complex64)
    h_eff = block(h, np.array([[[1.0, 1, 1, 0]]]), no=0.1)
    sinr = LMMSESINR(grid, streams)(h_eff, 0.1).cpu()
    np.testing.assert_allclose(torch.log2(1 + sinr).sum(), block.solution.rates.sum(), rtol=1e-3)
    assert not sinr[..., 1, 1].any() and block.solution.wsr.min() > 4


def test_four_layers_and_nobody_scheduled():
    grid = ofdm.ResourceGrid(1, 6, 30e3, 1, 8)
    block = DeepFPPrecodedChannel(
        grid, mimo.StreamManagement(np.ones((2, 1), int), 8), wideband_rank=True
    )
    h = torch.tensor(normal(0, 1, 2, 4, 1, 16, 1, 6), dtype=torch.complex64)
    h[:, 1, 2:] *= 1e-3
    block(h, 1.0, no=0.1)
    assert (block.solution.beamformers.any(-2).sum(-1) == [4, 2]).all()
    assert not block(h, 0.0, no=0.1).any()


def test_the_model_of_a_codeword_is_within_a_few_percent_of_sionnas():
    phy, rng, config.seed = PHYAbstraction(), np.random.default_rng(0), 0
    db = rng.uniform(5, 18, 200) + rng.normal(0, 3, (1, 1, 8, 200))
    sinr = torch.tensor(10 ** (db[..., None] / 10), dtype=torch.float32)
    theirs = phy(
        InnerLoopLinkAdaptation(phy)(many := sinr.repeat(1, 144, 1, 1, 1), **MCS), many, **MCS
    )
    ours = codewords.bits(codewords.loss(sinr.numpy()).mean((0, 1, 2, 4)))
    is_decoded = theirs[0][0].cpu().numpy() > 0
    ratios = (theirs[0][0].cpu().numpy() / (8 * 144) / ours)[is_decoded]
    assert 0.85 < ratios.mean() < 1 and ratios.std() < 0.05
