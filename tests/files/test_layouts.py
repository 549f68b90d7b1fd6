"""Split axes, picked users, the warnings on layouts, and the arrays that follow the layout."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.files import blocks, spool
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.files.readers import hdf5
from tests.files.writers import write_v73
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = {"power": 1.0, "noise": 1.0}
AXES = ["batch", "user", "bs", "rx", "tx"]
H = normal(0, 4, 4, 2, 2, 3)


def load(path, **options):
    return dfp.load_channels(path, **LEVELS | options)


@given(
    order=st.permutations(range(5)),
    cuts=st.sets(st.integers(1, 4)),
    picks=st.sampled_from([None, [3, 0], [2]]),
    suffix=st.sampled_from([".npy", ".h5", ".mat"]),
)
@settings(max_examples=60)
def test_any_split_and_pick_in_small_blocks(tmp_path_factory, order, cuts, picks, suffix):
    groups = np.split(order, sorted(cuts))
    stored = H.transpose(order).reshape([np.prod([H.shape[a] for a in group]) for group in groups])
    layout = " ".join(
        f"({AXES[first]} {' '.join(f'{AXES[a]}={H.shape[a]}' for a in rest)})"
        for first, *rest in groups
    )
    path = tmp_path_factory.mktemp("split") / f"h{suffix}"
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("H", data=stored, chunks=tuple(min(n, 3) for n in stored.shape))
    elif suffix == ".mat":
        write_v73(path, {"H": stored.reshape(len(stored), *stored.shape[1:] or (1,))})
    else:
        np.save(path, stored)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hdf5, "_READ_AT_ONCE_BYTES", 0)
        patch.setattr("deepfp_jax.files.arrays._WINDOW_ENTRIES", 40)
        patch.setattr(blocks, "_ENTRIES_PER_BLOCK", 60)
        patch.setattr(spool, "_SLAB_ENTRIES", 50)
        patch.setattr(spool, "_FREE_ENTRIES", 0)
        loaded = load(path, layout=layout.upper(), pick_users=picks, conjugate=True)
    wanted = H.conj()[:, picks or slice(None)]
    np.testing.assert_array_equal(loaded.in_file_order(loaded.problem.channels), wanted)


@pytest.mark.parametrize("singly", [False, True])
def test_each_chunk_is_unpacked_a_bounded_number_of_times(tmp_path, monkeypatch, singly):
    h, fetch, chunks = normal(0, 400, 4, 16), hdf5._fetch, []

    def counting(path, key, region):
        chunks.append(len(range(16)[region[0]]) * len(range(4)[region[1]]))
        return fetch(path, key, region)

    write_v73(tmp_path / "h.mat", {"H": h}, chunks=(1, 1, 400), compression="gzip")
    monkeypatch.setattr(hdf5, "_fetch", counting)
    monkeypatch.setattr(blocks, "_ENTRIES_PER_BLOCK", 2**22 if singly else 640)
    monkeypatch.setattr(spool, "_FREE_ENTRIES", 0)
    file = ChannelFile(tmp_path / "h.mat", layout="batch user tx", singly=singly, **LEVELS)
    found = file.problems(np.arange(400)) if singly else file.whole()
    np.testing.assert_array_equal(found.channels.squeeze(), h)
    assert sum(chunks) == 64


@pytest.mark.parametrize(
    ("name", "values", "layout", "words"),
    [
        ("h.npy", normal(0, 1, 3, 1, 8, 4), None, r"assumed to be native.*deepmimo \(bs=1"),
        ("h.npy", normal(0, 2, 3, 2, 1, 2, 1, 4), None, r"sionna \(batch=2"),
        ("h.mat", normal(0, 2, 4, 6, 2), None, '"rx tx user bs"'),
        ("h.npy", normal(0, 3, 1, 8, 4, 2), "deepmimo", "user rx tx freq time"),
        ("h.npy", normal(0, 2, 3, 1, 1, 8, 1, 4).real, "sionna", "real, and sionna-rt"),
        ("h.npy", normal(0, 3, 4, 2).real, "user tx batch", "name that re-im"),
        ("h.mat", normal(0, 3, 4), "user rx tx", "ends before tx"),
        ("h.npy", normal(0, 4, 3), "tx user", "y = H x.*--conjugate"),
        ("h.npy", normal(0, 3, 4, 2), "user tx rx", "--conjugate"),
    ],
)
def test_a_second_reading_warns_at_the_users_line(tmp_path, name, values, layout, words):
    path = tmp_path / name
    np.save(path, values) if name == "h.npy" else io.savemat(path, {"chn": values})
    with pytest.warns(RuntimeWarning, match=words) as caught:
        load(path, layout=layout)
    assert caught[0].filename == __file__


def test_saying_which_silences_the_warning(tmp_path):
    np.save(tmp_path / "h.npy", normal(0, 1, 3, 1, 8, 4))
    assert load(tmp_path / "h.npy", layout="Native").problem.sizes == (1, 3, 8, 4)
    np.save(tmp_path / "h.npy", H[0, :, 0, 0].T)
    found = load(tmp_path / "h.npy", layout="tx user", conjugate=False).problem.channels
    np.testing.assert_array_equal(found.squeeze(), H[0, :, 0, 0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, r'--layout: one name for each of its 2 axes, such as "user tx"'),
        ({"layout": "(user rx=5) tx"}, "multiply"),
        ({"layout": "(user rx) tx"}, "give all but one"),
        ({"layout": "(user rx=2 tx"}, "stray bracket"),
        ({"layout": "user=x tx"}, "whole number"),
        ({"layout": "user (tx re-im)"}, "in a real array"),
        ({"layout": "user tx", "pick_users": "12"}, "0 to 11"),
        ({"layout": "user tx", "pick_users": "1,1"}, "twice"),
        ({"layout": "user tx", "pick_users": "0:4:0"}, "START:STOP:STEP"),
        ({"layout": "user tx", "conjugate": "no"}, "True or False"),
    ],
)
def test_a_misfit_names_its_cure(tmp_path, options, words):
    io.savemat(tmp_path / "h.mat", {"H": normal(0, 12, 8)})
    with pytest.raises(dfp.InputError, match=words):
        load(tmp_path / "h.mat", **options)


def test_a_grid_asks_for_picks_and_its_arrays_follow_them(tmp_path):
    grid = np.zeros((20000, 1, 4, 1), np.complex64)
    grid[::5000] = normal(0, 4, 1, 4, 1)
    np.savez_compressed(tmp_path / "h.npz", channel=grid, w=np.arange(20000))
    with pytest.raises(dfp.InputError, match="--pick-users"):
        load(tmp_path / "h.npz", layout="deepmimo")
    live = grid.any((1, 2, 3))
    for picks in (
        "::5000",
        "0, 5000:15001:5000",
        slice(0, None, 5000),
        range(0, 20000, 5000),
        live,
    ):
        for weights in ("w", [0, 5000, 10000, 15000]):
            problem = load(
                tmp_path / "h.npz", layout="deepmimo", pick_users=picks, weights=weights
            ).problem
            np.testing.assert_array_equal(problem.channels.squeeze(), grid[::5000].squeeze())
            assert problem.weights.ravel().tolist() == [0, 5000, 10000, 15000]


@given(st.permutations(AXES))
def test_every_array_follows_the_channels_order_where_lengths_are_equal(tmp_path_factory, order):
    def stored(values, *axes):
        return values.transpose([axes.index(axis) for axis in order if axis in axes])

    h = normal(0, 3, 3, 3, 1, 2)
    weights, noise, power = (abs(normal(seed, 3, 3)) for seed in range(3))
    cells = np.array([[0, 1, 1], [2, 2, 0], [1, 1, 2]])
    path = tmp_path_factory.mktemp("beside") / "h.npz"
    np.savez(
        path,
        H=stored(h, *AXES),
        **{
            n: stored(x, "batch", "user") for n, x in {"w": weights, "n": noise, "c": cells}.items()
        },
        p=stored(power, "batch", "bs"),
        mask=stored(np.eye(3)[cells], "batch", "user", "bs"),
    )
    for serving in ("c", "mask"):
        options = {"power": "p", "noise": "n", "weights": "w", "serving": serving}
        loaded = load(path, layout=" ".join(order), conjugate=False, **options)
        np.testing.assert_array_equal(loaded.serving, cells)
        np.testing.assert_array_equal(loaded.problem.power, power)
        np.testing.assert_array_equal(loaded.in_file_order(loaded.problem.weights), weights)
        np.testing.assert_array_equal(loaded.in_file_order(loaded.problem.noise), noise)


def test_shorter_arrays_beside_the_channels(tmp_path):
    np.save(path := tmp_path / "h.npy", normal(0, 4, 2, 3, 5, 6))
    options = {"layout": "user bs tx freq batch", "serving": "BLOCKS"}
    weights = abs(normal(1, 4, 6))
    for values in (weights, weights.T):
        found = load(path, weights=values, **options).problem.weights
        np.testing.assert_array_equal(found[3].reshape(6, 4), weights.T)
    assert load(path, noise="1,2", **options).problem.noise[0, 0].tolist() == [[1, 1], [2, 2]]
    assert load(path, power=np.arange(6), **options).problem.power[2, :, 1].tolist() == [*range(6)]
    np.save(path, normal(0, 4, 2, 3, 5, 5))
    with pytest.warns(RuntimeWarning, match=r"\(user=4 batch=5\) also fits"):
        load(path, weights=weights[:, :5], **options)


def test_masks(tmp_path):
    np.save(path := tmp_path / "h.npy", normal(0, 3, 3, 4))

    def cells(mask):
        return load(path, layout="user bs tx", serving=mask).serving.tolist()

    mask = np.eye(3, dtype=bool)[[2, 2, 0]]
    assert cells(mask) == cells(mask.T) == cells("2,2,0") == [2, 2, 0]
    with pytest.warns(RuntimeWarning, match="square"):
        assert cells(np.eye(3)[[1, 2, 0]]) == [1, 2, 0]
    with pytest.raises(dfp.InputError, match=r"\(3,\), or a station-by-user mask, \(3, 3\)"):
        cells(np.ones((2, 5)))
