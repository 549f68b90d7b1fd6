"""Reading channel files: formats, layouts, serving cells and weights."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.files import arrays, blocks, channel_file
from tests.files.writers import through_file, write_octave_hdf5, write_v73
from tests.support import SHARED, channels, needs_shared, normal

pytestmark = pytest.mark.filterwarnings("ignore:.*also fits")
LEVELS = {"power": 1.0, "noise": 1.0}
NATIVE = channels(batch=(3,), users=3)
AUTHORS = NATIVE.transpose(0, 4, 5, 2, 1, 3)


WRITERS = {
    "a.npy": through_file(lambda f: np.save(f, NATIVE)),
    "fortran.NPY": through_file(lambda f: np.save(f, np.asfortranarray(NATIVE))),
    "big-endian.npy": through_file(lambda f: np.save(f, NATIVE.astype(">c8"))),
    "a.NPZ": through_file(lambda f: np.savez_compressed(f, snr=[1, 2], note="x", gains=NATIVE)),
    "v5.MAT": through_file(lambda f: io.savemat(f, {"chn": AUTHORS, "snr": 3, "note": "x"})),
    "v7.mat": through_file(lambda f: io.savemat(f, {"chn": AUTHORS}, do_compression=True)),
    "v73.mat": lambda path: write_v73(path, {"chn": AUTHORS.astype("c8")}, compression="gzip"),
    "octave.h5": lambda path: write_octave_hdf5(path, {"chn": AUTHORS}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_channels_in_small_blocks(name, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_ENTRIES_PER_BLOCK", 200)
    monkeypatch.setattr(arrays, "_MAPPED_BYTES", 256)
    WRITERS[name](tmp_path / name)
    loaded = dfp.load_channels(tmp_path / name, **LEVELS)
    np.testing.assert_allclose(loaded.problem.channels, NATIVE, atol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.95])
def test_truncated_files_are_refused(name, kept, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(dfp.InputError, match=r"empty|truncated|damaged"):
        dfp.load_channels(path, **LEVELS)


@given(
    st.permutations(range(7)),
    st.tuples(*[st.integers(1, 3)] * 6),
    st.sampled_from([".npy", ".mat", ".h5"]),
)
def test_any_order_of_named_axes(tmp_path_factory, order, sizes, suffix):
    batch, freq, cells, users, rx, tx = sizes
    h = channels(batch=(batch, freq), cells=cells, users=users, rx=rx, tx=tx)
    names = np.array(["batch", "freq", "cell", "user", "bs", "rx", "tx"])[order]
    path, stored = tmp_path_factory.mktemp("layout") / f"h{suffix}", h.transpose(order)
    if suffix == ".mat":
        while stored.ndim > 2 and stored.shape[-1] == 1:  # As MATLAB does.
            stored = stored[..., 0]
        io.savemat(path, {"H": stored})
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["group/H"] = stored
    else:
        np.save(path, stored)
    found = dfp.load_channels(path, layout=" ".join(names), power=100.0, noise=1.0).problem.channels
    np.testing.assert_array_equal(found, h if order.index(0) < order.index(1) else h.swapaxes(0, 1))


def test_presets(tmp_path):
    h = normal(0, 5, 2, 3, 2, 2, 4)  # freq cell user bs rx tx
    flat = h.reshape(5, 6, 2, 2, 4)
    ray_traced = flat.transpose(1, 3, 2, 4, 0)[..., None, :]
    for layout, stored in [
        ("sionna", ray_traced[None]),
        ("sionna-rt", ray_traced),
        ("sionna-rt", (ray_traced.real, ray_traced.imag)),
        ("deepmimo", flat.transpose(2, 1, 3, 4, 0)),
    ]:
        np.save(tmp_path / "h.npy", stored)
        loaded = dfp.load_channels(tmp_path / "h.npy", layout=layout, serving="blocks", **LEVELS)
        np.testing.assert_array_equal(loaded.problem.channels.reshape(h.shape), h)


def test_real_whole_numbers_do_not_overflow(tmp_path):
    io.savemat(tmp_path / "h.mat", {"H": np.full((2, 3), 200, np.uint8)})
    file = channel_file.ChannelFile(tmp_path / "h.mat", layout="user tx", **LEVELS)
    assert file.median_snr_db == pytest.approx(20 * np.log10(200))


@pytest.mark.parametrize(
    ("suffix", "rule"), [(".npz", "strongest"), (".npz", "cell"), (".mat", "cell")]
)
def test_unequal_cells_come_back_in_the_users_order(suffix, rule, tmp_path, cli):
    cell = np.array([2, 0, 2, 2])  # Cell 1 serves nobody.
    h = normal(0, 4, 3, 1, 4) * np.where(np.arange(3) == cell[:, None], 1, 0.05)[..., None, None]
    weights, first = np.array([1, 2, 3, 4.0]), int(suffix == ".mat")
    path, out = tmp_path / f"h{suffix}", tmp_path / f"out{suffix}"
    arrays = {"H": h, "cell": cell + first, "w": weights}
    io.savemat(path, arrays) if first else np.savez(path, **arrays)
    layout = "user bs rx tx"
    flags = ("--layout", layout, "--serving", rule, "--weights", "w", "--method", "rzf")
    cli("solve", path, "--power", 10, "--noise", 1, "--out", out, *flags)
    result = io.loadmat(out) if first else dict(np.load(out))

    v = result["user_beamformers"][..., 0]
    gains = abs(np.einsum("ujt,jt->uj", h[:, cell, 0], v)) ** 2
    rates = np.log2((gains.sum(1) + 1) / (gains.sum(1) - np.diag(gains) + 1))
    np.testing.assert_allclose(result["rates"].ravel(), rates, rtol=1e-4)
    assert result["wsr"].item() == pytest.approx(weights @ rates, rel=1e-4)
    assert result["serving"].ravel().tolist() == (cell + first).tolist()
    assert result["beamformers"].shape == (3, 3, 4, 1)
    assert not result["beamformers"][1].any()

    loaded = dfp.load_channels(path, power=10, noise=1, layout=layout, serving=rule)
    found = loaded.in_file_order(dfp.solve(loaded.problem, "rzf").rates)
    np.testing.assert_allclose(found, rates, rtol=1e-4)


def test_weights_in_every_form(tmp_path):
    weights = np.arange(6.0).reshape(2, 3)
    np.savez(tmp_path / "h.npz", H=NATIVE, w=weights)
    np.save(tmp_path / "w.npy", weights.T)
    for form in ("w", "0,1,2,3,4,5", tmp_path / "w.npy", np.tile(weights, (3, 1, 1))):
        loaded = dfp.load_channels(tmp_path / "h.npz", weights=form, **LEVELS)
        np.testing.assert_array_equal(loaded.problem.weights, np.tile(weights, (3, 1, 1)))


THREE_CELLS = [7.5811, 2.4185, 9.1598, 5.1979]
USUAL = ("--power-dbm", 20, "--noise-dbm", -80)
SAMPLES = {
    "three_cells.npy": (USUAL, THREE_CELLS),
    "three_cells_v7.mat": (USUAL, THREE_CELLS),
    "three_cells_v73_single.mat": (USUAL, THREE_CELLS),
    "three_cells_octave.h5": (USUAL, THREE_CELLS),
    "three_cells_octave_text.mat": (USUAL, THREE_CELLS),
    "one_cell_v7.mat": (USUAL, [3.3815, 0.5081, 0.2029, 2.7425]),
    "dead_users.npz": (USUAL, [5.3234, 2.4185, 1.3487, 5.1979]),
    "tran_miso.mat": (
        ("--power", 10**1.2, "--noise", 1, "--layout", "rx tx user bs", "--serving", "blocks"),
        [27.658],
    ),
    "sionna_uma.npy": (
        ("--power-dbm", 43, "--noise-dbm", -94, "--layout", "sionna", "--serving", "blocks"),
        [485.43, 421.15, 471.75, 481.15],
    ),
}


@needs_shared
@pytest.mark.parametrize("name", SAMPLES)
def test_files_from_other_tools_give_their_known_rates(name, tmp_path, cli):
    flags, expected = SAMPLES[name]
    cli(
        "solve",
        SHARED / "channels" / name,
        "--method",
        "wmmse",
        "--out",
        tmp_path / "r.npz",
        *flags,
    )
    np.testing.assert_allclose(np.load(tmp_path / "r.npz")["wsr"].ravel(), expected, rtol=0.01)
