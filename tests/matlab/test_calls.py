"""MATLAB's order of axes, on requests that are written here as `call_deepfp.m` writes them."""

import numpy as np
import pytest
from scipy import io

import deepfp_jax as dfp
from tests.support import normal

H = normal(0, 3, 4, 2)  # user, tx, draw
LINKS = normal(1, 2, 4, 4, 2, 3)  # rx, tx, user, bs, draw
SERVING = np.array([2, 1, 1, 2])


@pytest.fixture
def call(cli, tmp_path):
    def answer(function, channels, power=10.0, noise=1.0, **options):
        while channels.ndim > 2 and channels.shape[-1] == 1:
            channels = channels[..., 0]
        request = {"H": channels}
        for name, x in ({"power": power, "noise": noise, "method": "rzf"} | options).items():
            if isinstance(x, str):
                request[f"Text_{name}"] = np.frombuffer(x.encode(), np.uint8)
            else:
                request[name] = np.asarray(x) * 1.0
        io.savemat(tmp_path / "request.mat", request)
        cli("matlab-call", function, tmp_path)
        reply = io.loadmat(tmp_path / "reply.mat")
        if "error" in reply:
            return bytes(reply["error"]).decode()
        assert reply["warnings"].size == 0
        return reply | {name: reply["info"][name].item() for name in reply["info"].dtype.names}

    return answer


def rates_of(links, beams, noise=1.0):
    """`beams` is `[tx, stream, user, bs]`."""
    received = np.einsum("rtkb,tsjb->kjrs", links, beams)
    parts = received @ received.conj().mT
    total, own = parts.sum(1) + noise * np.eye(len(links)), np.einsum("kkab->kab", parts)
    return (np.linalg.slogdet(total)[1] - np.linalg.slogdet(total - own)[1]) / np.log(2)


@pytest.mark.parametrize(
    ("channels", "power", "noise", "draws"),
    [
        (H[..., 0], 10, [1, 2, 3], ()),
        (H[..., 0], [[1], [10]], [[1], [2], [3]], (2,)),
        (H, [1, 10], np.arange(1, 7).reshape(3, 2), (2,)),
        (H, np.reshape([1, 5, 9], (1, 1, 3)), [1, 2, 3], (2, 3)),
        (normal(2, 3, 4, 2, 3), [1, 10], 1, (2, 3)),
    ],
)
def test_precode_puts_draws_last_and_expands_levels_as_matlab_does(
    call, channels, power, noise, draws
):
    reply = call("precode", channels, power, noise)
    assert reply["beamformers"].shape == (4, 3, *draws)
    assert reply["status"].shape == (1, *(draws or [1]))

    def of_draw(x, index):
        x = x.reshape(x.shape + (1,) * (2 - x.ndim + len(draws)))
        return np.broadcast_to(x, x.shape[:2] + draws)[(..., *index)]

    power = np.reshape(power, (1, 1, *(np.shape(power)[1:] if np.ndim(power) == 3 else [-1])))
    noise = np.ones((3, 1, 1)) * np.reshape(noise, (3, 1, -1) if np.ndim(noise) else ())
    for index in np.ndindex(draws):
        h, w = (of_draw(x, index) for x in (channels, reply["beamformers"]))
        levels = [of_draw(x if draws else x[..., 0], index) for x in (power, noise)]
        wanted = dfp.precode(h, levels[0].item(), levels[1].ravel(), method="rzf")
        np.testing.assert_allclose(w, wanted.precoder, atol=1e-5)
        for name in ("rates", "sinr"):
            found = reply[name][(slice(None), *index)].ravel()
            np.testing.assert_allclose(found, getattr(wanted, name), rtol=1e-4)


@pytest.mark.slow
def test_precode_takes_layouts_subbands_and_a_start(call):
    plain = call("precode", H)["beamformers"]
    columns = call("precode", H.conj().swapaxes(0, 1), layout="tx user", conjugate=True)
    np.testing.assert_allclose(columns["beamformers"], plain, atol=1e-6)
    kept = call("precode", H, init=plain, method="wmmse", iterations=0)
    np.testing.assert_allclose(kept["beamformers"], plain, atol=1e-5)
    assert call("precode", LINKS[:, :, :2, 0], layout="rx tx user")["sinr"].shape == (4, 3)
    band = normal(3, 3, 4, 4, 2, 3)  # user, tx, freq, draw, draw
    reply = call("precode", band, subband=2, weights=[1, 2, 3])
    wanted = dfp.precode(band.T.mT, 10, 1, [1, 2, 3], subband=2, method="rzf")
    np.testing.assert_allclose(reply["beamformers"], wanted.precoder.mT.T, atol=1e-5)
    assert (reply["rates"].shape, reply["sinr"].shape) == ((3, 2, 2, 3), (3, 4, 2, 3))


def test_solve_gives_each_users_beamformer_and_its_station_from_1(call):
    power = np.array([[1, 2, 3], [4, 5, 6]])
    reply = call("solve", LINKS, power, serving=SERVING, weights=[1, 1, 2, 2], receivers=True)
    assert reply["beamformers"].shape == (4, 2, 4, 3)
    assert (reply["receivers"].shape, reply["sinr"].shape) == ((2, 2, 4, 3), (2, 4, 3))
    assert (reply["serving"] == SERVING[:, None]).all()
    for draw in range(3):
        beams = reply["beamformers"][..., draw, None] * (SERVING[:, None] == [1, 2])
        np.testing.assert_allclose((abs(beams) ** 2).sum((0, 1, 2)), power[:, draw], rtol=1e-4)
        np.testing.assert_allclose(rates_of(LINKS[..., draw], beams), reply["rates"][:, draw], 1e-4)
    np.testing.assert_allclose(reply["wsr"], [[1, 1, 2, 2] @ reply["rates"]], rtol=1e-5)


@pytest.mark.slow
def test_solve_with_clusters_cells_and_dropped_axes(call):
    joint = call("solve", LINKS, cluster="all", streams=1, method="wmmse", iterations=3)
    assert (joint["beamformers"].shape, joint["served_by"].shape) == ((4, 1, 4, 2, 3), (4, 2, 3))
    assert ((abs(joint["beamformers"]) ** 2).sum((0, 1, 2)) <= 10).all()
    wanted = rates_of(LINKS[..., 1], joint["beamformers"][..., 1])
    np.testing.assert_allclose(joint["rates"][:, 1], wanted, rtol=1e-4)
    in_cells = LINKS.reshape(2, 4, 2, 2, 2, 3).swapaxes(2, 3)
    cells = call("solve", in_cells, layout="rx tx user cell bs")
    flat = call("solve", LINKS, serving="blocks")
    np.testing.assert_allclose(cells["rates"].swapaxes(0, 1).reshape(4, 3), flat["rates"], 1e-5)
    assert cells["beamformers"].shape == (4, 2, 2, 2, 3)
    one = call("solve", LINKS[:, :, :1, :1, :1])
    assert (one["beamformers"].shape, one["layout"][0]) == ((4, 2, 1), "rx=2 tx=4 user=1 bs=1")


def test_results_in_double_keep_every_budget_exactly(call):
    powers = np.linspace(0.1, 9, 40)
    sent = abs(call("precode", H[..., 0], powers)["beamformers"]) ** 2
    assert (sent.sum((0, 1)) <= powers).all() and (sent.sum((0, 1)) > 0.99999 * powers).all()
    sent = abs(call("precode", H[..., 0], powers, antenna_power=0.3)["beamformers"]) ** 2
    assert 0.29999 < sent.sum(1).max() <= 0.3
    power = np.array([[1, 2, 3], [4, 5, 6]]) / 7
    sent = abs(call("solve", LINKS, power, serving=SERVING)["beamformers"]) ** 2
    sent = (np.array([[1], [2]]) == SERVING) @ sent.sum((0, 1))
    assert (sent <= power).all() and (sent > 0.99999 * power).all()


@pytest.mark.parametrize(
    ("function", "channels", "options", "words"),
    [
        ("precode", H, {"power": [1, 2, 3]}, "or 1 x 2, or reshape(power, 1, 1, []) to solve"),
        ("precode", H, {"weights": [1, 2, 3, 4]}, "weights is 1 x 4, which does not fit H (user=3"),
        ("precode", H, {"minrate": 1}, "unknown option minrate; did you mean min_rate?"),
        ("precode", H, {"iterations": [1, 2]}, "give one real number"),
        ("precode", H, {"streams": 1.5}, "give a whole number"),
        ("precode", H, {"noise": []}, "noise is empty"),
        ("precode", H, {"layout": "user tx bs"}, "deepfp_solve"),
        ("precode", H * [1, np.inf], {}, "at index (1, 1, 2)"),
        ("precode", H, {"noise": [[1, 1], [1, 1], [np.inf, 1]]}, "inf at index (3, 1)"),
        ("precode", H, {"min_rate": [1, 3, 1], "max_rate": 2}, "above max_rate 2; lower"),
        ("precode", H, {"power": np.inf}, "ask for 'objective', 'min-power'"),
        ("precode", H, {"layout": "user (tx rx=3)"}, "H with size 3 x 4 x 2; pass 'layout': "),
        ("precode", H, {"method": "--x shape (1,)"}, "unknown method '--x shape (1,)'"),
        ("solve", LINKS, {"serving": SERVING, "cluster": 2}, "'serving' and 'cluster' each"),
        ("solve", LINKS, {"power": [1, 2, 3, 4]}, "For one cell, deepfp_precode sweeps"),
        ("solve", LINKS * np.nan, {}, "at index (1, 1, 1, 1, 1) (rx tx user bs batch);"),
        ("solve", LINKS, {"out": "result.mat"}, "unknown option out"),
        ("solve", LINKS, {"receivers": "no"}, "give true or false"),
        ("solve", LINKS, {"serving": [1, 2, 3, 1]}, "the whole numbers from 1 to 2"),
    ],
)
def test_an_error_is_in_matlabs_sizes_and_names_no_temporary_file(
    call, function, channels, options, words
):
    message = call(function, channels, **options)
    assert words in message and "request.mat" not in message
