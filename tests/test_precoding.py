"""`precode`, checked against the signal model that it states."""

import functools

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("error")
H = normal(0, 2, 3, 4)  # draw, user, tx
MIMO = normal(1, 2, 2, 2, 4)  # draw, user, rx, tx
QUICK = {"method": "rzf"}


def sinr_of(h, precoder, noise=1.0):
    received = abs(h @ precoder) ** 2
    own = np.diagonal(received, axis1=-2, axis2=-1)
    return own / (received.sum(-1) - own + noise)


def assert_same(found, wanted):
    for first, second in zip(found, wanted, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-5, strict=True)


def test_it_is_solve_and_its_sinrs_are_those_of_y_equals_h_precoder_s():
    noise, weights = np.array([1.0, 2.0, 0.5]), [1, 2, 1]
    found = dfp.precode(H, 10.0, noise, weights)
    solution = dfp.solve(dfp.Problem(H[:, None, :, None, None, :], 10.0, noise, weights))
    np.testing.assert_array_equal(found.precoder, solution.beamformers[:, 0, :, :, 0].mT)
    np.testing.assert_array_equal(found.rates, solution.rates[:, 0])
    np.testing.assert_allclose(found.sinr, sinr_of(H, found.precoder, noise), rtol=1e-4, atol=1e-6)
    assert found.status.tolist() == [dfp.Status.OK] * 2


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (H, {"weights": [1, 2, 3], "csi_error": [0.1, 0.0, 0.2], "antenna_power": [1, 2, 3, 4]}),
        (H.conj().mT, {"layout": "tx user", "conjugate": True, "subband": 2}),
        (MIMO, {"layout": "user rx tx"}),
    ],
)
def test_from_matrix_poses_the_same_problem_and_its_results_have_no_cell_axis(array, options):
    problem = dfp.Problem.from_matrix(array, 10.0, 1.0, **options)
    solution, found = dfp.solve(problem, **QUICK), dfp.precode(array, 10.0, 1.0, **options, **QUICK)
    np.testing.assert_allclose(solution.rates, found.rates, rtol=1e-4, strict=True)
    np.testing.assert_allclose(dfp.rates(problem, solution.beamformers), found.rates, rtol=1e-4)
    assert solution.beamformers.shape[:-1] == (*found.rates.shape, 4)


@pytest.mark.parametrize("name", ["min_rate", "method", "served_by"])
def test_from_matrix_refuses_what_is_not_a_cells_condition(name):
    with pytest.raises((TypeError, dfp.InputError), match=f"from_matrix.*{name}"):
        dfp.Problem.from_matrix(H, 1.0, 1.0, **{name: True})


def test_a_curve_over_snr_is_one_call():
    powers = np.array([1.0, 10.0, 100.0])
    curve = dfp.precode(H, powers[:, None], 1.0, **QUICK)
    assert [x.shape for x in curve] == [(3, 2, 4, 3), (3, 2, 3), (3, 2, 3), (3, 2)]
    for place, power in enumerate(powers):
        assert_same([x[place] for x in curve], dfp.precode(H, power, 1.0, **QUICK))
    assert_same(dfp.precode(H[1], powers, 1.0, **QUICK), [x[:, 1] for x in curve])
    by_noise = dfp.precode(H, 1.0, 1 / powers[:, None, None], **QUICK)
    np.testing.assert_allclose(by_noise.rates, curve.rates, rtol=1e-4)


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (H.tolist(), {}),
        (H.mT, {"layout": "tx user", "conjugate": False}),
        (H.conj().mT, {"layout": "TX, user", "conjugate": True}),
        (H.transpose(1, 2, 0), {"layout": "user tx batch"}),
        (H.transpose(1, 2, 0), {"layout": "user tx ..."}),
        (H[:, :, None], {"layout": "user rx tx"}),
        (H.reshape(2, 12), {"layout": "(user tx=4)"}),
        (np.stack([H.real, H.imag], -1), {"layout": "user tx re-im"}),
        (H[:, None, :, None, None], {"layout": "native"}),
    ],
)
def test_any_layout_of_the_same_channels_gives_the_same_answer(array, options):
    assert_same(dfp.precode(array, 10, 1, **options, **QUICK), dfp.precode(H, 10, 1, **QUICK))


def test_columns_warn_unless_they_are_real():
    with pytest.warns(RuntimeWarning, match="h' \\* w, set conjugate to true") as caught:
        dfp.precode(H.mT, 10, 1, layout="tx user", **QUICK)
    assert caught[0].filename == __file__
    dfp.precode(H.real.mT, 10, 1, layout="tx user", **QUICK)


def test_a_users_streams_are_neighbouring_columns_that_an_lmmse_receiver_separates():
    found = dfp.precode(MIMO, 100.0, 1.0, layout="user rx tx", **QUICK)
    assert [x.shape for x in found] == [(2, 4, 4), (2, 4), (2, 2), (2,)]
    effective = MIMO @ found.precoder[:, None]  # draw, user, rx, column
    for draw, column in np.ndindex(2, 4):
        heard = effective[draw, column // 2]
        own, others = heard[:, column], np.delete(heard, column, 1)
        sinr = own.conj() @ np.linalg.solve(others @ others.conj().T + np.eye(2), own)
        assert found.sinr[draw, column] == pytest.approx(sinr.real, rel=1e-4)
    by_user = np.log2(1 + found.sinr).reshape(2, 2, 2).sum(-1)
    np.testing.assert_allclose(by_user, found.rates, rtol=1e-4)


@pytest.mark.slow
def test_conditions_and_goals_have_the_matrixs_axes():
    limits, floors = np.array([1.0, 2.0, 3.0, 4.0]), np.array([[0.5, 1.0, 1.5], [1.5, 1.0, 0.5]])
    limited = dfp.precode(H, 10, 1, antenna_power=limits, min_rate=floors)
    assert ((abs(limited.precoder) ** 2).sum(-1) <= limits * 1.0001).all()
    assert (limited.rates > floors - 1e-2).all()
    least = dfp.precode(H, 100, 1, objective="min-power", min_rate=floors)
    np.testing.assert_allclose(np.log2(1 + sinr_of(H, least.precoder)), floors, rtol=1e-2)
    assert dfp.precode(H, 100, 1, max_streams=[1, 2]).precoder.any(-2).sum(-1).tolist() == [1, 2]
    errors = np.array([0.0, 0.1, 0.3])
    robust = dfp.precode(H, 10, 1, csi_error=errors, method="wmmse")
    noise = 1 + errors * (abs(robust.precoder) ** 2).sum((-2, -1))[:, None]
    np.testing.assert_allclose(robust.sinr, sinr_of(H, robust.precoder, noise), 1e-3, 1e-5)


@pytest.mark.slow
def test_a_subband_has_one_precoder_and_an_sinr_for_each_subcarrier():
    band = normal(2, 2, 3, 3, 4)  # draw, freq, user, tx
    found = dfp.precode(band, 10, 1, subband=2, method="wmmse")
    assert [x.shape for x in found] == [(2, 2, 4, 3), (2, 3, 3), (2, 2, 3), (2, 2)]
    np.testing.assert_allclose(found.sinr, sinr_of(band, found.precoder[:, [0, 0, 1]]), 1e-3, 1e-4)
    moved = band.transpose(1, 2, 3, 0)
    assert_same(
        dfp.precode(moved, 10, 1, layout="freq user tx batch", subband=2, method="wmmse"), found
    )


@pytest.mark.slow
def test_a_precoder_is_a_start():
    start = dfp.precode(MIMO, 10, 1, layout="user rx tx", **QUICK)
    again = dfp.precode(
        MIMO, 10, 1, layout="user rx tx", method="wmmse", init=start.precoder, iterations=0
    )
    np.testing.assert_allclose(again.rates, start.rates, rtol=1e-4)


@pytest.mark.slow
def test_it_works_under_jit_and_grad():
    def sum_rate(h, power):
        return dfp.precode(h, power, 1.0, layout="tx user", conjugate=True, **QUICK).rates.sum()

    columns = H.mT.astype(np.complex64)
    slope = jax.jit(jax.grad(sum_rate, 1))(columns, 10.0)
    assert slope == pytest.approx(sum_rate(columns, 10.5) - sum_rate(columns, 9.5), rel=1e-2)


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        (H[0, 0], {}, "give H[None] for one user"),
        (H[:0], {}, "non-empty"),
        (H[0], {"layout": "user rx tx"}, "H has shape (3, 4), which does not fit"),
        (H, {"layout": "bs user tx"}, "one base station, and H (bs=2 user=3 tx=4) has 2"),
        (H, {"layout": "users tx"}, "unknown layout or axis 'users'"),
        (H, {"layout": ("user", "tx")}, "in one text"),
        (np.where(np.arange(4) == 2, np.nan, H), {}, "H holds (nan+0j) at index (0, 0, 2)"),
        (H, {"power": [1, 2, 3]}, "give a scalar or (2,), or power[:, None] to solve for each"),
        (H, {"noise": [1, 2]}, "give a scalar or (3,) or (2, 3), or noise[:, None, None]"),
        (H[:, :1], {"weights": [1, 2]}, "weights has shape (2,)"),
        (H, {"power": -20}, "linear units"),
        (H, {"antenna_power": [1, 1, 1]}, "give a scalar or (4,)"),
        (H, {"init": H}, "a precoder with 4 rows"),
        (H[0], {"subband": 2}, "frequency axis"),
        (H, {"links": 2}, "use solve"),
        (H, {"conjugate": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named_in_the_matrixs_own_axes(array, options, words):
    with pytest.raises(dfp.InputError) as refusal:
        dfp.precode(array, **{"power": 1, "noise": 1} | options)
    assert words in str(refusal.value)


def test_an_unknown_keyword_is_pythons_own_error():
    with pytest.raises(TypeError, match=r"precode\(\) got an unexpected keyword argument 'snr'"):
        dfp.precode(H, 1, 1, snr=3)


@pytest.mark.parametrize(
    ("array", "call"),
    [
        (H[0, 0], "precode(h[None], power, noise)"),
        (H[0], "precode(H, power, noise)"),
        (H, "precode(H, power, noise)"),
        (MIMO, 'precode(H, power, noise, layout="user rx tx")'),
        (normal(0, 6, 2, 1, 4), "Problem(H.reshape(bs, -1, bs, rx, tx), power, noise)"),
    ],
)
def test_too_few_axes_for_a_problem_show_a_call_that_works(array, call):
    with pytest.raises(dfp.InputError) as refusal:
        dfp.Problem(array, 1, 1)
    assert call in str(refusal.value)
    names = {"h": array, "H": array, "power": 1, "noise": 1, "bs": 2, "rx": 1, "tx": 4}
    names |= {"Problem": dfp.Problem, "precode": lambda *x, **y: dfp.precode(*x, **y, **QUICK)}
    eval(call, names)


TOEPLITZ = 0.1 * 0.5 ** abs(np.subtract.outer(*[np.arange(4)] * 2))
COMPLEX = TOEPLITZ * np.exp(1j * np.subtract.outer(*[np.arange(4)] * 2))


@pytest.mark.parametrize("covariance", [COMPLEX, np.diag([1.0, 2, 3]), TOEPLITZ[:3, :3]])
def test_a_covariance_is_refused_with_what_to_do(covariance):
    for function, h in ((dfp.precode, np.eye(4)), (dfp.Problem, np.ones((1, 4, 1, 1, 4)))):
        with pytest.raises(dfp.InputError, match="whiten the channels"):
            function(h, 1.0, covariance)
        with pytest.raises(dfp.InputError, match="the mean of its diagonal"):
            function(h, 1.0, 1.0, csi_error=covariance)


@pytest.mark.filterwarnings("error")
def test_a_condition_that_alone_adds_a_batch_axis_warns_unless_it_is_a_sweep():
    precode = functools.partial(dfp.precode, power=1.0, noise=1.0, method="mrt")
    for given, words in (
        ({"csi_error": TOEPLITZ}, "the mean of its diagonal"),
        ({"noise": TOEPLITZ}, "whiten"),
        ({"csi_error": np.ones((4, 1))}, "csi_error has shape"),
        ({"antenna_power": np.ones((2, 4))}, r"alone makes a batch \(2,\)"),
    ):
        with pytest.warns(RuntimeWarning, match=words):
            precode(np.eye(4), **given)
    precode(np.eye(4), csi_error=np.ones((3, 1)))
    precode(np.eye(4), power=np.ones(4), csi_error=TOEPLITZ)
    precode(np.ones((4, 1, 1)) * np.eye(4), csi_error=TOEPLITZ)
