"""Receivers with many antennas: the same answers, at a cost that is linear in them."""

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import deepfp_jax as dfp
from deepfp_jax.core import filters, updates
from tests.support import channels, normal, slow_except


def shapes(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(x.aval, "shape", ()) for x in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from shapes(inner)


def received(H, beams, error, double):
    with jax.enable_x64(double):
        more = {} if error is None else {"csi_error": jax.numpy.asarray(error)}
        network = updates.make_network(*map(jax.numpy.asarray, (H, np.ones((2, 2)))), **more)
        return jax.device_get(jax.jit(lambda *x: updates.receive(*x))(network, beams))


@pytest.mark.parametrize("error", [None, np.full((2, 2, 2), 0.3)])
def test_the_point_is_that_of_the_full_covariance(error, monkeypatch):
    H, beams = channels(rx=20), normal(1, 2, 2, 2, 4)
    beams[0, 0, 0], beams[0, 1], beams[1, 0, 1] = 0, 0, 2 * beams[1, 0, 0]
    found = received(H, beams, error, True)
    monkeypatch.setattr(updates, "FEW_ANTENNAS", 20)
    for first, second in zip(found, received(H, beams, error, True), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-10)


@pytest.mark.parametrize("rank", [1, 2, 8])
def test_single_precision_holds_at_high_snr_also_where_streams_are_dependent(rank, monkeypatch):
    """The SNR is 60 dB at each antenna, the most that `solve` leaves to single precision."""
    H = 1e3 * normal(0, 2, 2, 2, 64, rank) @ normal(1, 2, 2, 2, rank, 8) / np.sqrt(8 * rank)
    H, beams = H.astype(np.complex64), (normal(2, 2, 2, 2, 8) / 5).astype(np.complex64)
    found = received(H, beams, None, False)
    monkeypatch.setattr(updates, "FEW_ANTENNAS", 64)
    wanted = received(H.astype(complex), beams.astype(complex), None, True)
    np.testing.assert_allclose(*(np.log2(1 + x.sinr).sum(-1) for x in (found, wanted)), atol=2e-3)


def test_a_repeated_filter_adds_no_antenna():
    rows = jax.numpy.array([[0.3, 0, 0], [0.7, 0, 0], [0.1, 0.2, 0]], np.complex64)
    np.testing.assert_allclose(
        filters.orthonormal(rows), [[1, 0, 0], [0, 0, 0], [0, 1, 0]], atol=1e-6
    )


@pytest.mark.parametrize("method", slow_except(dfp.methods(), "wmmse"))
def test_no_method_holds_a_matrix_of_antennas_by_antennas(method, monkeypatch):
    monkeypatch.setattr(updates, "FEW_ANTENNAS", 17)  # Any patch brings the kernels' code to light.
    H = channels(cells=1 if method in ("rwmmse", "iaidnn") else 2, rx=101, tx=8)
    traced = jax.make_jaxpr(lambda x: dfp.solve(dfp.Problem(x, 1.0, 1.0), method).wsr)(H)
    counts = {sum(n % 101 == 0 for n in shape if n) for shape in shapes(traced.jaxpr)}
    assert counts == {0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fastfp", "rwmmse"])
def test_antennas_that_add_nothing_change_no_rate_and_no_gradient(method):
    H = channels(cells=1 if method == "rwmmse" else 2, rx=4, tx=4).astype(np.complex64)
    spread = np.linalg.qr(normal(3, 40, 4))[0].astype(np.complex64)

    def total(power, H):
        return dfp.solve(dfp.Problem(H, power, 1.0), method, iterations=3).wsr

    few, many = (jax.value_and_grad(total)(5.0, x) for x in (H, spread @ H))
    np.testing.assert_allclose(few, many, rtol=2e-3)


def test_a_users_many_antennas_do_not_count_against_the_size_limit():
    assert dfp.Problem(np.zeros((7, 6, 7, 1000, 1), np.float32), 1.0, 1.0).sizes.rx == 1000
