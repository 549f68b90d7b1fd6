"""After `separate_streams`, a linear receiver reaches the rate."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from tests import literal
from tests.literal import herm
from tests.support import channels, normal

POWER, NOISE = 2e-3, np.array([[1e-13, 3e-13], [2e-13, 1e-13]])


def network(**shape):
    return 3e-5 * channels(**shape)


def beams(*shape):
    return np.sqrt(POWER / 16) * normal(1, *shape)


def measured(h, v, receivers, noise):
    """The gain and the SINR of every stream behind these receivers, by their definitions."""
    through = np.einsum("ckrs,ckirt,ijtu->cksiju", receivers.conj(), h, v)
    gain = np.einsum("ckscks->cks", through)
    rest = (abs(through) ** 2).sum((3, 4, 5)) - abs(gain) ** 2
    return gain, abs(gain) ** 2 / (rest + noise[..., None] * (abs(receivers) ** 2).sum(2))


def test_the_receivers_have_unit_gain_and_reach_the_log_det_rate():
    h, v = network(rx=3), beams(2, 2, 4, 2)
    rotated, receivers, sinr = dfp.separate_streams(dfp.Problem(h, POWER, NOISE), v)
    gain, reached = measured(h, rotated, receivers, NOISE)
    np.testing.assert_allclose(gain, 1, atol=1e-9)
    np.testing.assert_allclose(reached, sinr, rtol=1e-8)
    np.testing.assert_allclose(np.log2(1 + sinr).sum(-1), literal.quantities(h, v, NOISE, 1)[-1])
    np.testing.assert_allclose(rotated @ herm(rotated), v @ herm(v), atol=1e-15)
    assert (np.diff(sinr) < 0).all()
    again = dfp.separate_streams(dfp.Problem(h, POWER, NOISE), rotated).beamformers
    np.testing.assert_allclose(again, rotated, atol=1e-12)


def test_a_stream_that_is_switched_off_is_exactly_zero():
    h = network(rx=3)
    h[0, 0, 0] = 3e-5 * normal(2, 3, 1) @ normal(3, 1, 4)
    h[1, 1] = 0
    problem = dfp.Problem(h, POWER, NOISE)
    solution = dfp.solve(problem)
    found = dfp.separate_streams(problem, solution.beamformers)
    assert found.beamformers.dtype == found.receivers.dtype == np.complex64
    for values in found:
        assert values[0, 0, ..., 0].all()
        assert not values[0, 0, ..., 1].any()
        assert not values[1, 1].any()
    np.testing.assert_allclose(np.log2(1 + found.sinr).sum(-1), solution.rates, atol=1e-3)


def test_a_network_far_below_the_noise_keeps_its_streams():
    problem, v = dfp.Problem(1e-4 * network(rx=3), POWER, NOISE), beams(2, 2, 4, 2)
    sinr = dfp.separate_streams(problem, v).sinr
    assert 0 < sinr.min() <= sinr.max() < 1e-6
    np.testing.assert_allclose(np.log2(1 + sinr).sum(-1), dfp.rates(problem, v), rtol=1e-6)


def test_a_subband_has_one_rotation_and_a_receiver_per_subcarrier():
    h = network(batch=(2, 1)) + 0.1 * network(seed=1, batch=(2, 5))
    v, error = beams(2, 3, 2, 2, 4, 2), 1e-11
    problem = dfp.Problem(h, POWER, NOISE, subband=2, csi_error=error)
    rotated, receivers, sinr = dfp.separate_streams(problem, v)
    assert (rotated.shape, receivers.shape) == (v.shape, (2, 5, 2, 2, 2, 2))
    for batch, subcarrier in np.ndindex(2, 5):
        sent, at = rotated[batch, subcarrier // 2], (batch, subcarrier)
        noise = NOISE + error * (abs(sent) ** 2).sum()
        np.testing.assert_allclose(measured(h[at], sent, receivers[at], noise)[1], sinr[at])
    by_subcarrier = np.log2(1 + sinr).sum(-1)
    share = by_subcarrier[:, :2].mean(1) / dfp.rates(problem, v)[:, 0]
    assert 0.98 < share.min() <= share.max() < 1


def test_jointly_sent_streams_are_rotated_alike_at_every_station():
    h, mask = 3e-5 * normal(0, 3, 2, 2, 4), np.array([[1, 1], [1, 0], [0, 1]], bool)
    v = beams(3, 2, 4, 2) * mask[..., None, None]
    problem = dfp.Problem.from_users(h, POWER, 1e-13, served_by=mask)
    rotated, receivers, sinr = dfp.separate_streams(problem, v)
    assert not rotated[~mask].any()
    one_station = h.swapaxes(1, 2).reshape(1, 3, 1, 2, 8)
    reached = measured(one_station, rotated.reshape(1, 3, 8, 2), receivers[None], np.array(1e-13))
    np.testing.assert_allclose(reached[1][0], sinr)
    np.testing.assert_allclose(np.log2(1 + sinr).sum(-1), dfp.rates(problem, v))


def test_under_jit_the_answer_is_the_same_and_the_gradient_is_the_rates():
    h, v = channels().astype(np.complex64), normal(1, 2, 2, 4, 2).astype(np.complex64)
    problem = dfp.Problem(h, 1.0, 1.0)

    def total(v):
        found = dfp.separate_streams(problem, v)
        return jax.numpy.log2(1 + found.sinr).sum(), found

    gradient, traced = jax.jit(jax.grad(total, has_aux=True))(v)
    for ours, eager in zip(traced, dfp.separate_streams(problem, v), strict=True):
        np.testing.assert_allclose(ours, eager, rtol=1e-3, atol=1e-4)
    expected = jax.jit(jax.grad(lambda v: dfp.rates(problem, v).sum()))(v)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


def test_beamformers_of_another_shape_are_refused():
    with pytest.raises(dfp.InputError, match=r"give \(2, 2, 4, streams\)"):
        dfp.separate_streams(dfp.Problem(channels(), 1.0, 1.0), beams(2, 2, 3, 2))
