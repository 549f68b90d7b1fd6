"""`StreamSelector`, against Sionna's own link adaptation and decoder model."""

import numpy as np
import pytest
import torch
from sionna.sys import EESM, InnerLoopLinkAdaptation, PHYAbstraction

import deepfp_jax as dfp
from deepfp_jax.sionna import StreamSelector

MCS = {"mcs_table_index": 2, "mcs_category": 1}


@pytest.fixture(scope="module")
def phy():
    return PHYAbstraction()


def from_db(*users):
    """Each user's `[subcarrier, stream]`, in Sionna's axes."""
    return 10 ** (torch.tensor(users, dtype=torch.float32).transpose(0, 1)[None, None] / 10)


def test_it_keeps_what_is_worth_sending(phy):
    off = -np.inf
    sinr = from_db([[20, 20]] * 2, [[24, -5]] * 2, [[-20, -25], [-20, off]], [[off, off]] * 2)
    is_used, sinr_eff = StreamSelector(phy)(sinr)
    by_user = is_used[0, 0].transpose(0, 1).flatten(1).tolist()
    assert by_user == [[1, 1, 1, 1], [1, 0, 1, 0], [1, 0, 1, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(sinr_eff[0], [100, 10**2.4, 0.01, 0], rtol=1e-3)


def test_a_margin_can_cost_a_user_its_weaker_stream(phy):
    sinr, select = from_db([[4, 1]]), StreamSelector(phy)
    assert select(sinr)[0].sum() == 2
    assert select(sinr, torch.tensor([[4.5]]))[0].sum() == 1


def test_sionna_decodes_more_of_uneven_streams_with_it(phy):
    sinr = from_db(*np.random.default_rng(0).uniform(-10, 30, (50, 4, 2)).tolist())

    def decoded(sinr):
        sinr = sinr.expand(-1, 144, -1, -1, -1)
        mcs = InnerLoopLinkAdaptation(phy)(sinr, **MCS)
        return phy(mcs, sinr, **MCS)[0].sum(), EESM()(sinr, mcs, 2)

    is_used, sinr_eff = StreamSelector(phy)(sinr)
    bits, theirs = decoded(sinr * is_used)
    assert bits > 1.1 * decoded(sinr)[0]
    assert (sinr_eff / theirs).median() == pytest.approx(1, abs=0.01)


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
    sinr = torch.tensor(10 ** rng.uniform(0, 2.5, (2, 3, 4, 20, 3)), dtype=torch.float32)
    sinr *= torch.tensor((rng.random(sinr.shape) < 0.9) * rng.random((20, 3)) ** 3)
    is_used, sinr_eff = StreamSelector(phy, wideband_rank=True)(sinr, torch.zeros(2, 20))
    ranks = is_used.sum(-1)
    assert ((ranks == 0) | (ranks == ranks.amax((1, 2), keepdim=True))).all()
    assert ranks.unique().tolist() == [0, 1, 2, 3] and (sinr[is_used] > 0).all()
    used = (sinr * is_used).repeat(1, 48, 1, 1, 1)
    theirs = EESM()(used, InnerLoopLinkAdaptation(phy)(used, **MCS), 2)
    assert (sinr_eff / theirs).median() == pytest.approx(1, abs=0.01)
