"""Files in the structures of public beamforming code, DeepMIMO, Sionna and QuaDRiGa."""

import shlex
import warnings

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.sources.options import as_flags
from tests.support import SHARED, needs_shared

pytestmark = needs_shared
FOLDER = SHARED / "channels" / "as-saved"
LINKS, FLAT, ROWS = ({"layout": x} for x in ("rx tx user bs", "user bs rx tx", "user tx"))
READ = [
    ("column_vectors.mat", {"layout": "tx user", "conjugate": True}, "one_cell"),
    ("cell_beside_precoder.mat", {"layout": "rx tx user"}, "one_cell"),
    *(
        (name, ROWS, "one_cell")
        for name in (
            "struct_beside_positions.mat",
            "matrix_beside_mask.mat",
            "version4.mat",
            "octave_default.mat",
            "complex_text.csv",
            "savetxt.txt",
        )
    ),
    ("sionna_2x2.npy", {"layout": "sionna"}, "sionna_2x2"),
    ("deepmimo_one_bs.npy", {"layout": "deepmimo"}, "deepmimo_one_bs"),
    ("deepmimo_doppler.npy", {"layout": "user rx tx freq time"}, "deepmimo_doppler"),
    ("sionna_rt_pair.npy", {"layout": "sionna-rt"}, "sionna_rt_pair"),
    ("real_imag.npz", FLAT, "two_cells"),
    ("real_imag.npz", FLAT | {"variable": "H_real+1j*H_imag"}, "two_cells"),
    *(
        (name, LINKS, "two_cells")
        for name in (
            "chn_other_order.mat",
            "with_string.mat",
            "cell_links.mat",
            "cell_links_v73.mat",
            "cell_links_octave.h5",
            "struct_array.mat",
        )
    ),
    ("struct_field.mat", LINKS | {"variable": "sim.H"}, "two_cells"),
    ("struct_field_v73.mat", LINKS | {"variable": "sim.H"}, "two_cells"),
    ("deepmimo_matlab.mat", LINKS | {"variable": "data.user.channel"}, "two_cells"),
    ("cell_of_sizes.mat", {"layout": "tx user", "variable": "H_all{2}"}, "cell_of_sizes"),
    ("variable_per_bs.npz", {"layout": "bs user rx tx", "variable": "bs0,bs1"}, "two_cells"),
    ("file_per_bs_0.npy file_per_bs_1.npy", {"layout": "deepmimo"}, "two_cells"),
    ("stacked_antennas.mat", {"layout": "(user rx=2) (bs tx=4)"}, "two_cells"),
    ("compound_re_im.h5", FLAT, "two_cells"),
    ("compound_int16.h5", FLAT, "compound_int16"),
    ("two_budgets.mat", LINKS | {"power": "40,1"}, "two_cells"),
    ("two_budgets.mat", LINKS | {"power": "P", "noise": "sigma2"}, "two_cells"),
    ("serving_mask.mat", LINKS | {"serving": "D"}, "two_cells"),
]
STILL_NOTED = ("deepmimo_one_bs.npy", "cell_of_sizes.mat")


@pytest.fixture(autouse=True)
def in_folder(monkeypatch):
    monkeypatch.chdir(FOLDER)


@pytest.mark.parametrize(("names", "options", "answer"), READ)
def test_each_file_gives_its_channels(names, options, answer, cli, tmp_path):
    options = {"power": 1, "noise": 1} | options
    with warnings.catch_warnings(action="ignore" if names in STILL_NOTED else "error"):
        problem = dfp.load_channels(names.split(), **options).problem
    wanted = np.load("expected.npz")[answer]
    np.testing.assert_array_equal(problem.channels, wanted[None] if " " in names else wanted)
    assert problem.power.tolist() == ([40, 1] if names == "two_budgets.mat" else 1)
    cli("solve", *names.split(), *as_flags(options), "--method", "mrt", "--out", tmp_path / "r.npz")
    np.testing.assert_allclose(
        np.load(tmp_path / "r.npz")["wsr"], dfp.solve(problem, "mrt").wsr, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("column_vectors.mat", {"layout": "tx user"}, "--conjugate"),
        ("deepmimo_one_bs.npy", {}, "assumed.*deepmimo"),
        ("sionna_2x2.npy", {}, "assumed.*sionna"),
        ("chn_other_order.mat", {}, "assumed.*rx tx user bs"),
        ("deepmimo_doppler.npy", {"layout": "deepmimo"}, "user rx tx freq time"),
        ("sionna_rt_pair.npy", {"layout": "sionna"}, "real.*sionna-rt"),
        ("real_imag.npz", FLAT | {"variable": "H_real"}, "one part"),
    ],
)
def test_each_doubt_is_said(name, options, words):
    with pytest.warns(RuntimeWarning, match=words):
        dfp.load_channels(name, power=1, noise=1, **options)


@pytest.mark.parametrize(
    ("name", "layout", "words"),
    [
        ("cell_beside_precoder.mat", "user tx", "does not fit H with shape (1, 4, 3)"),
        ("cell_of_sizes.mat", "tx user", "H_all{1} (4, 3), H_all{2} (8, 3)"),
        (
            "tensor.pt",
            "user tx",
            "PyTorch file, which is never unpickled; save the tensor with np.",
        ),
        ("deepmimo_grid.npz", "deepmimo", "--pick-users"),
    ],
)
def test_each_refusal_names_its_cause(name, layout, words, refusal):
    assert words in refusal("solve", name, "--layout", layout, "--power", 1, "--noise", 1)


def test_the_grid_gives_its_live_users():
    options = {"layout": "deepmimo", "pick_users": "0:20000:5000", "power": 1, "noise": 1}
    found = dfp.load_channels("deepmimo_grid.npz", **options).problem.channels.squeeze()
    grid = np.load("deepmimo_grid.npz")["channel"].squeeze()
    np.testing.assert_array_equal(found, grid[grid.any(-1)])


def test_what_inspect_suggests_loads(cli):
    for path in sorted(set(FOLDER.glob("*.*")) - {FOLDER / "README.md", FOLDER / "tensor.pt"}):
        *lines, command = cli("inspect", path.name).out.splitlines()
        assert all(len(line) <= 80 or line.startswith("deepfp") for line in lines)
        words = shlex.split(command)[3:]
        options = {f[2:].replace("-", "_"): x for f, x in zip(words[::2], words[1::2], strict=True)}
        options |= {name: f"{options.pop(f'{name}_dbm')} dBm" for name in ("power", "noise")}
        with warnings.catch_warnings(action="ignore"):
            assert dfp.load_channels(path, **options).problem.channels.any()
