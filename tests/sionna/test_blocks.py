"""The blocks inside real Sionna."""

import numpy as np
import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm

import deepfp_jax as dfp
from benchmarks import sionna_slot
from deepfp_jax.algorithms import fastfp
from deepfp_jax.algorithms.base import Method
from deepfp_jax.sionna import LMMSESINR, DeepFPPrecodedChannel, DeepFPPrecoder
from tests import test_releases
from tests.support import ON_CPU, compilations, normal

NO, SYMBOLS, FFT, USED = 1e-13, 2, 8, [1, 2, 3, 5, 6]
GPU_ROUNDING = {"atol": 1e-2, "rtol": 0}  # Its sums over links have no fixed order.
# Receivers are not numbered cell by cell.
SERVING = np.array([1, 0, 0, 1, 1, 0])
CELLS = np.array([[1, 2, 5], [0, 3, 4]])


def layout(streams=6, serving=SERVING):
    association = np.eye(2, dtype=int)[serving] if serving.ndim == 1 else serving
    grid = ofdm.ResourceGrid(
        SYMBOLS, FFT, 30e3, 2, streams, num_guard_carriers=(1, 1), dc_null=True
    )
    return grid, mimo.StreamManagement(association, streams)


def links(seed=0, serving=SERVING, symbols=SYMBOLS, fft=FFT):
    gain = np.where(np.eye(2)[serving], 3e-6, 1e-6)[:, None, :, None, None, None]
    h = gain * normal(seed, 2, len(serving), 2, 2, 8, symbols, fft)
    return torch.tensor(h, dtype=torch.complex64).expand(-1, -1, -1, -1, -1, SYMBOLS, FFT)


def as_ours(h):
    """`[batch, symbol, subcarrier, cell, user, bs, rx, tx]`."""
    return h.numpy()[..., USED].transpose(0, 5, 6, 1, 3, 2, 4)[:, :, :, CELLS]


def lmmse_rates(h_eff, no=NO, streams=6, serving=SERVING):
    """`[batch, symbol, subcarrier, rx, stream]` behind Sionna's own equaliser."""
    own, others = LMMSESINR(*layout(streams, serving)).get_per_rx_channels(h_eff.cdouble())
    noise = (
        torch.as_tensor(no, device=h_eff.device).double().expand(h_eff.shape[:3] + h_eff.shape[5:])
    )
    covariance = others @ others.mH + torch.diag_embed(noise.permute(0, 1, 3, 4, 2))
    _, variance = mimo.lmmse_equalizer(own[..., 0], own, covariance, precision="double")
    rates = torch.log2(1 + 1 / variance).where(own.any(-2), 0)
    return rates.permute(0, 2, 3, 1, 4).cpu().numpy()


def assert_rates_reach_the_receiver(block, h_eff, no=NO):
    reached = lmmse_rates(h_eff, no).sum(-1)[..., CELLS]
    claimed = np.broadcast_to(block.solution.rates, reached.shape)
    np.testing.assert_allclose(reached, claimed, rtol=1e-3, atol=3e-4)


def sent_power(block):
    """`[batch, tx, symbol, subcarrier, tx_ant, stream]`."""
    return block.precoding_matrix.abs().square().cpu().numpy()[:, :, :, USED]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_it_stands_in_for_rzf_and_an_lmmse_receiver_gets_its_rates(precision):
    h, power = links(), torch.full((2, 2, 6), 0.5)
    theirs = ofdm.RZFPrecodedChannel(*layout(), precision)(h, power, alpha=2 * NO)
    block = DeepFPPrecodedChannel(*layout(), precision)
    ours = block(h, power, no=NO, alpha=2 * NO)
    assert (ours.shape, ours.dtype, ours.device) == (theirs.shape, theirs.dtype, theirs.device)
    assert_rates_reach_the_receiver(block, ours)
    direct = dfp.solve(dfp.Problem(as_ours(h), 3.0, NO), precision=precision)
    np.testing.assert_allclose(block.solution.wsr, direct.wsr, rtol=1e-4)
    assert lmmse_rates(ours).sum() > 1.2 * lmmse_rates(theirs).sum()


def test_the_method_rzf_is_sionnas():
    theirs = ofdm.RZFPrecodedChannel(*layout())(links(), 0.5, alpha=2 * NO)
    block = DeepFPPrecodedChannel(*layout(), method="RZF", no=NO)
    ours = block(links(), 0.5)
    np.testing.assert_allclose(*(x.abs().square().sum(4).cpu() for x in (ours, theirs)), rtol=1e-3)


@pytest.mark.parametrize("method", ["deepfp-plus", "wmmse", "rzf"])
def test_a_stream_without_power_is_not_scheduled_and_the_budget_is_the_sum(method):
    rng = np.random.default_rng(0)
    power = rng.uniform(0.1, 1, (2, 2, 6, SYMBOLS, FFT)) * (
        rng.random((2, 2, 6, SYMBOLS, FFT)) < 0.6
    )
    power[0, 1] = 0
    block = DeepFPPrecodedChannel(*layout(), method=method)
    h_eff = block(links(), power, no=NO)
    scheduled = power[..., USED].transpose(0, 1, 3, 4, 2)
    used = sent_power(block).sum(-2)
    assert not used[scheduled == 0].any()
    assert (used.sum(-1) <= scheduled.sum(-1) * (1 + 1e-4)).all()
    assert used.sum() > 0.95 * scheduled.sum()
    assert not np.delete(block.precoding_matrix.cpu().numpy(), USED, axis=3).any()
    assert_rates_reach_the_receiver(block, h_eff)


def test_a_user_with_one_stream_gets_what_a_solve_for_one_stream_gives():
    power = np.tile([0, 1.0, 1, 0, 0, 1], (2, 2, 1))
    ragged = power.copy()
    ragged[1, 0, 0] = 1e-9
    block = DeepFPPrecodedChannel(*layout(), no=NO)
    block(links(), power)
    expected = dfp.solve(dfp.Problem(as_ours(links()), 3.0, NO), streams=1).wsr
    np.testing.assert_allclose(block.solution.wsr, expected, rtol=1e-4)
    block(links(), ragged)
    assert block.solution.wsr[0].sum() > 0.98 * expected[0].sum()


def test_streams_that_count_as_users_are_treated_fairly():
    power = np.array([[[1, 1, 0, 1, 0, 0], [1.0] * 6]])
    block = DeepFPPrecodedChannel(*layout(), per_stream=True, objective="max-min", iterations=50)
    reached = lmmse_rates(block(links(), power, no=NO))[:, :, :, CELLS].reshape(
        2, SYMBOLS, -1, 2, 6
    )
    np.testing.assert_allclose(reached, block.solution.rates, rtol=1e-3)
    served = reached[..., power[0] > 0]
    assert (served.min(-1) > 0.9 * np.median(served, -1)).all()
    assert served.min() > 2


def test_nobody_scheduled_sends_nothing():
    block = DeepFPPrecodedChannel(*layout())
    assert not block(links(), 0.0, no=NO).any()
    assert not block.solution.rates.any()


def test_changing_the_scheduled_users_compiles_a_few_programs_and_then_none():
    block, rng, h = DeepFPPrecodedChannel(*layout(), no=NO), np.random.default_rng(0), links()

    def slot(most):
        order = rng.permuted(np.tile(np.arange(3), (2, 2, 1)), axis=-1)
        block(h, (order < most).repeat(2, -1).astype(float), weights=rng.uniform(0.1, 1, 6))
        assert ((block.solution.rates > 0).sum(-1) <= most).all()

    slot(1), slot(2), slot(3)  # Two are padded to three, but only three crowd the cell.
    with compilations() as seen:
        for most in (2, 1, 3, 2, 2, 1):
            slot(most)
    assert seen == []


def test_every_condition_reaches_the_solver():
    h_hat, rng = links(symbols=1), np.random.default_rng(0)
    weights, error = rng.uniform(0.5, 2, (2, 6)), rng.uniform(1e-15, 1e-13, (2, 6, 2))
    limit, cap = rng.uniform(0.3, 0.6, (2, 8)), np.linspace(3, 6, 6)
    block = DeepFPPrecodedChannel(
        *layout(), subband=2, objective="proportional-fair", antenna_power=limit, weights=0.0
    )
    h = h_hat + 0.1 * links(seed=1)
    h_eff = block(
        h, 0.5, h_hat[..., :1, :], NO, weights=weights.tolist(), csi_error=error, max_rate=cap
    )
    problem = dfp.Problem(
        as_ours(h_hat)[:, :1],
        3.0,
        NO,
        weights[:, None, None, CELLS],
        subband=2,
        csi_error=error[:, None, None, CELLS],
        antenna_power=limit,
    )
    direct = dfp.solve(problem, objective="proportional-fair", max_rate=cap[CELLS])
    np.testing.assert_allclose(block.solution.rates, direct.rates, rtol=2e-3)
    g = block.precoding_matrix
    assert torch.equal(g[:, :, :, 3], g[:, :, :, 5]) and not torch.equal(
        g[:, :, :, 2], g[:, :, :, 3]
    )
    assert (sent_power(block).sum(-1) <= limit[:, None, None] * (1 + 1e-4)).all()
    assert torch.equal(h_eff, block.compute_effective_channel(h.to(g.device), g))

    err_var = error[:, :, None, :, None, None, None] * np.array([0.5, 1.5, 1.5, 0.5, 1])
    block(h, 0.5, h_hat, NO, weights=weights, csi_error=err_var, max_rate=cap)
    np.testing.assert_allclose(block.solution.rates, direct.rates, rtol=2e-3)


def test_noise_may_differ_between_antennas_and_subcarriers():
    no = NO * np.random.default_rng(0).uniform(0.3, 3, (2, 6, 2, SYMBOLS, len(USED)))
    block = DeepFPPrecodedChannel(*layout())
    assert_rates_reach_the_receiver(block, block(links(), 0.5, no=no), no)


def test_a_user_may_have_fewer_streams_than_antennas_and_two_stations():
    both = np.ones((3, 2), int)
    block = DeepFPPrecodedChannel(*layout(3, both))
    h_eff = block(links(serving=SERVING[:3]), 1.0, no=NO)
    reached = lmmse_rates(h_eff, streams=3, serving=both).swapaxes(-2, -1)
    np.testing.assert_allclose(reached, block.solution.rates, rtol=1e-3, atol=3e-4)


def test_a_floor_out_of_reach_warns_but_not_for_a_user_that_is_not_scheduled(recwarn):
    block = DeepFPPrecodedChannel(*layout(), no=NO, min_rate=[0, 99, 0, 0, 0, 0])
    block(links(), np.array([[[0, 0, 1, 1, 1, 1], [1.0] * 6]]))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="MIN_RATE_UNMET"):
        block(links(), 1.0)


def test_the_sinr_block_agrees_with_the_equaliser_where_sionnas_is_lower():
    h_eff = ofdm.RZFPrecodedChannel(*layout())(links(), 0.5, alpha=2 * NO)
    sinr = LMMSESINR(*layout())(h_eff, NO)
    theirs = ofdm.LMMSEPostEqualizationSINR(*layout())(h_eff, NO)
    assert (sinr.shape, sinr.dtype) == (theirs.shape, theirs.dtype)
    np.testing.assert_allclose(np.log2(1 + sinr.cpu().numpy()), lmmse_rates(h_eff), rtol=1e-4)
    assert (theirs < sinr).all() and (theirs > sinr / 2.001).all()
    misled = LMMSESINR(*layout())(h_eff, NO, h_eff + 0.3 * h_eff.flip(-1))
    assert (misled < sinr * 1.0001).all() and misled.mean() < 0.995 * sinr.mean()


@pytest.mark.parametrize(
    ("users", "settings"), [(2, {}), (4, {"per_stream": True, "objective": "proportional-fair"})]
)
def test_symbols_sent_through_the_twin_decode_without_error(users, settings):
    config.seed = 0
    serving, no = SERVING[:users], torch.tensor(1e-16)
    grid, streams = layout(users, serving)
    bits = mapping.BinarySource()([2, 2, users, 4 * grid.num_data_symbols])
    x, h = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 4)(bits)), links(serving=serving)

    def errors(sent, h_eff):
        assert sent.shape == (2, 2, 8, SYMBOLS, FFT)
        y = channel.ApplyOFDMChannel()(sent, h, no)
        symbols, variance = ofdm.LMMSEEqualizer(grid, streams)(y, h_eff, 0.0, no)
        return (mapping.Demapper("app", "qam", 4, hard_out=True)(symbols, variance) != bits).sum()

    twin = DeepFPPrecoder(grid, streams, return_effective_channel=True, **settings)
    assert errors(*twin(x, h, no)) == 0
    assert sent_power(twin.channel).sum((-2, -1)).max() == pytest.approx(users, rel=1e-4)
    assert errors(*ofdm.RZFPrecoder(grid, streams, return_effective_channel=True)(x, h, no)) > 0
    assert torch.equal(DeepFPPrecoder(grid, streams, no=no, **settings)(x, h), twin(x, h, no)[0])


def test_the_twin_warns_of_symbols_on_a_stream_that_is_off():
    twin, x = DeepFPPrecoder(*layout(), no=NO), torch.ones(2, 2, 6, SYMBOLS, FFT) + 0j
    with pytest.warns(RuntimeWarning, match="symbols are lost"):
        twin(x, links(), weights=[0, 1, 1, 1, 1, 1])
    with pytest.raises(dfp.InputError, match=r"x has shape \(2, 2, 5"):
        twin(x[:, :, 1:], links())


def test_it_works_inside_a_compiled_model_and_passes_gradients_to_the_channel():
    block, h = DeepFPPrecodedChannel(*layout(), no=NO), links().clone().requires_grad_()
    energy = torch.compile(lambda h: block(h, 0.5).abs().square().sum(), backend="eager")(h)
    energy.backward()
    assert (h.grad.conj() * h).real.sum().item() == pytest.approx(2 * energy.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "arguments", "words"),
    [
        ({}, {"no": None}, "noise power is missing"),
        ({}, {"no": 0.0}, "no holds 0"),
        ({}, {"no": -94.0}, "no holds -94.*linear"),
        ({}, {"h": links()[:, :5]}, r"h has shape \(2, 5.*rx = 6"),
        ({}, {"h": links()[..., USED]}, "fft = 8"),
        ({}, {"h": links()[:, :, :1]}, "2 streams per user do not fit 1 receive"),
        ({}, {"h": links()[0]}, "h has shape"),
        ({}, {"h_hat": links()[:1]}, r"h_hat has shape \(1,"),
        ({}, {"h_hat": links() * np.nan}, "h_hat holds"),
        ({}, {"tx_power": np.ones(6)}, "tx_power has shape.*first"),
        ({}, {"tx_power": -1.0}, "tx_power holds -1"),
        ({}, {"weights": np.ones((2, 3))}, r"weights has shape.*\[batch, rx\] = \(2, 6\)"),
        ({}, {"wieghts": 1.0}, "unknown argument 'wieghts'"),
        ({"subband": 2}, {"tx_power": np.arange(8.0).reshape(1, 1, 1, 1, 8)}, "within a subband"),
        ({"subband": 0}, {}, "subband is 0"),
        ({"method": "best"}, {}, "unknown method"),
        ({"method": "deepfp", "subband": 2}, {}, "does not serve subband"),
    ],
)
def test_bad_input_is_named(settings, arguments, words):
    arguments = {"h": links(), "tx_power": 1.0, "no": NO} | arguments
    with pytest.raises(dfp.InputError, match=words):
        DeepFPPrecodedChannel(*layout(), **settings)(**arguments)


def test_the_blocks_take_a_method_object():
    h, own = links(), Method(lambda *given: fastfp.step(*given))
    ours, named = (
        DeepFPPrecodedChannel(*layout(), method=method, iterations=3)(h, 0.5, no=NO)
        for method in (own, "fastfp")
    )
    np.testing.assert_allclose(lmmse_rates(ours), lmmse_rates(named), atol=1e-3)
    with pytest.raises(dfp.InputError, match="give a Method"):
        DeepFPPrecoder(*layout(), method=fastfp.step)


def test_the_bare_rzf_of_the_benchmark_is_rzf_multicell():
    serving = np.repeat([0, 1], 3)
    h = links(serving=serving)[:1]
    block = DeepFPPrecodedChannel(*layout(serving=serving), method="rzf-multicell")
    bare = sionna_slot.multicell_rzf(h[..., USED], 3.0, NO).expand(-1, -1, -1, -1, -1, SYMBOLS, -1)
    own, others = LMMSESINR(*layout(serving=serving)).get_per_rx_channels(
        bare.cdouble().to(config.device)
    )
    own, others = own.cpu(), others.cpu()
    noise = others @ others.mH + NO * torch.eye(2)
    found = (torch.logdet(noise + own @ own.mH) - torch.logdet(noise)).real / np.log(2)
    block(h, 0.5, no=NO)
    np.testing.assert_allclose(found[0, :, 0].T, block.solution.rates[0, 0].reshape(-1, 6), 1e-3)


@pytest.mark.parametrize("name", test_releases.SIONNA)
def test_every_documented_block_takes_its_arguments(name):
    test_releases.assert_still_offered(name)


@pytest.mark.parametrize("power", [0.5, [[0.5, 0.5, 0.5, 0, 0, 0]] * 2], ids=["all", "uneven"])
def test_links_reaches_the_solver_and_the_rates_are_still_the_receivers(power):
    h, power = links(), torch.tensor(power).expand(2, 2, 6)
    few, whole = (DeepFPPrecodedChannel(*layout(), links=n) for n in (1, None))
    assert_rates_reach_the_receiver(few, few(h, power, no=NO))
    whole(h, power, no=NO)
    assert few.solution.wsr.mean() < 0.95 * whole.solution.wsr.mean()
    link_level = DeepFPPrecoder(*layout(), links=1)
    g = link_level.channel.precode(h, power, no=torch.tensor(NO))  # as a call rounds it
    torch.testing.assert_close(g, few.precoding_matrix, **{} if ON_CPU else GPU_ROUNDING)
    with pytest.raises(dfp.InputError, match="links is 0"):
        DeepFPPrecodedChannel(*layout(), links=0)
