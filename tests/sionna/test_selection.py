"""`StreamSelector`, against Sionna's own link adaptation and decoder model."""

import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.nr.utils import decode_mcs_index
from sionna.sys import EESM, InnerLoopLinkAdaptation, PHYAbstraction

import deepfp_jax as dfp
from deepfp_jax.sionna import StreamSelector

MCS = {"mcs_table_index": 2, "mcs_category": 1}


@pytest.fixture(scope="module")
def phy():
    return PHYAbstraction()


def tensor(values):
    return torch.tensor(values, dtype=torch.float32, device=config.device)


def from_db(*users):
    """Each user's `[subcarrier, stream]`, in Sionna's axes."""
    return 10 ** (tensor(users).transpose(0, 1)[None, None] / 10)


def test_it_keeps_what_is_worth_sending(phy):
    off = -np.inf
    sinr = from_db([[20, 20]] * 2, [[24, -5]] * 2, [[-20, -25], [-20, off]], [[off, off]] * 2)
    is_used, sinr_eff = StreamSelector(phy)(sinr)
    by_user = is_used[0, 0].transpose(0, 1).flatten(1).tolist()
    assert by_user == [[1, 1, 1, 1], [1, 0, 1, 0], [1, 0, 1, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(sinr_eff[0].cpu(), [100, 10**2.4, 0.01, 0], rtol=1e-3)


def test_a_margin_can_cost_a_user_its_weaker_stream(phy):
    sinr, select = from_db([[4, 1]]), StreamSelector(phy, elements_per_entry=4000)
    assert select(sinr)[0].sum() == 2
    assert select(sinr, torch.tensor([[4.5]]))[0].sum() == 1


def test_sionna_decodes_more_of_uneven_streams_with_it(phy):
    sinr = from_db(*np.random.default_rng(0).uniform(-10, 30, (50, 4, 2)).tolist())

    config.seed = 0  # The decoder's failures are random.

    def decoded(sinr):
        sinr = sinr.expand(-1, 144, -1, -1, -1)
        mcs = InnerLoopLinkAdaptation(phy)(sinr, **MCS)
        return sum(phy(mcs, sinr, **MCS)[0].sum() for _ in range(100)), EESM()(sinr, mcs, 2)

    is_used, sinr_eff = StreamSelector(phy, elements_per_entry=144)(sinr)
    bits, theirs = decoded(sinr * is_used)
    assert bits > 1.05 * decoded(sinr)[0]
    assert (sinr_eff / theirs).median().item() == pytest.approx(1, abs=0.01)


def test_an_unknown_table_is_named(phy):
    with pytest.raises(dfp.InputError, match="mcs_table_index is 9"):
        StreamSelector(phy, 9)


def test_under_the_rank_rule_a_user_keeps_one_number_of_streams(phy):
    off = -np.inf
    sinr = from_db([[20, 21], [20, 20], [20, off]], [[21, 19], [off, 20], [20, off]])
    free, ruled = (StreamSelector(phy, wideband_rank=x)(sinr)[0][0, 0] for x in (False, True))
    assert free.sum(-1).T.tolist() == [[2, 2, 1], [2, 1, 1]]
    assert ruled.sum(-1).T.tolist() == [[2, 2, 0], [1, 1, 1]]
    assert ruled[1:, 1].tolist() == [[False, True], [True, False]]


def test_the_rank_rule_holds_over_symbols_and_batches_and_gives_sionnas_sinr(phy):
    rng = np.random.default_rng(1)
    sinr = tensor(10 ** rng.uniform(0, 2.5, (2, 3, 4, 20, 3)))
    sinr *= tensor((rng.random((2, 1, 4, 20, 3)) < 0.9) * rng.random((20, 3)) ** 3)
    select = StreamSelector(phy, wideband_rank=True, elements_per_entry=48)
    is_used, sinr_eff = select(sinr, torch.zeros(2, 20))
    ranks = is_used.sum(-1)
    assert ((ranks == 0) | (ranks == ranks.amax((1, 2), keepdim=True))).all()
    assert ranks.unique().tolist() == [0, 1, 2, 3] and (sinr[is_used] > 0).all()
    used = (sinr * is_used).repeat(1, 48, 1, 1, 1)
    theirs = EESM()(used, InnerLoopLinkAdaptation(phy)(used, **MCS), 2)
    assert (sinr_eff / theirs).median().item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("elements", [12, 144, 40_000])
def test_a_weak_stream_goes_exactly_where_sionnas_link_adaptation_carries_more_without(
    phy, elements
):
    rng = np.random.default_rng(2)
    strong = rng.uniform(2, 26, 300)
    sinr = from_db(*np.stack([strong, strong - rng.uniform(1, 14, 300)], -1)[:, None].tolist())
    sinr, adapt, bits = sinr.double(), InnerLoopLinkAdaptation(phy), []
    for streams in (1, 2):
        every = torch.arange(2, 28, device=config.device)[:, None].expand(-1, 300)
        effective = EESM()(sinr[..., :streams].expand(26, -1, -1, -1, -1), every, 2)
        counts = torch.full_like(every, streams * elements)
        tbler = phy(every, sinr_eff=effective, num_allocated_re=counts, **MCS)[3]
        order, code_rate = decode_mcs_index(every, 2, False)
        bits.append((streams * order * code_rate * (tbler <= 0.1)).amax(0))
    is_used, sinr_eff = StreamSelector(phy, elements_per_entry=elements)(sinr)
    counts = is_used.sum((1, 2, 4))
    order, code_rate = decode_mcs_index(
        adapt(sinr_eff=sinr_eff, num_allocated_re=elements * counts, **MCS), 2, False
    )
    best = torch.maximum(*bits)
    agrees = torch.isclose((counts * order * code_rate)[0], best) | (best == 0)
    assert agrees.float().mean() > 0.97  # Sionna's tables are not quite monotonic.
    assert 0.2 < (counts == 2).float().mean() < 0.95


def test_a_codeword_has_at_most_four_layers_and_the_same_subcarriers_in_all_symbols(phy):
    rng = np.random.default_rng(3)
    db = rng.uniform(10, 12, (1, 3, 8, 20, 12)) + rng.uniform(-5, 5, (1, 3, 8, 20, 1))
    sinr = tensor(10 ** ((db - 25 * (rng.random((8, 20, 1)) < 0.4)) / 10))
    sinr[:, 2, 7] = 0  # a pilot
    is_used, _ = StreamSelector(phy, wideband_rank=True, elements_per_entry=48)(sinr)
    layers = is_used.sum(-1)
    assert layers[:, 0].unique().tolist() == [0, 4]
    assert torch.equal(layers, layers[:, :1] * (sinr[..., 0] > 0))
    assert StreamSelector(phy, elements_per_entry=48)(sinr)[0].sum(-1).max() == 12
