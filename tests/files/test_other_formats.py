"""JSON, NetCDF, text that is no table, and names that could steer a terminal or a shell."""

import json
import subprocess

import numpy as np
import pytest
from scipy import io

import deepfp_jax as dfp
from tests.support import SHARED, needs_shared, normal

H = normal(0, 3, 4)
LEVELS = {"power": 10, "noise": 1}
FLAGS = ("--layout", "user tx", "--power", 10, "--noise", 1, "--method", "mrt")
ENTRIES = [[{"re": x.real, "im": x.imag} for x in row] for row in H]


def read(path, layout="user tx", **options):
    problem = dfp.load_channels(path, layout=layout, **LEVELS | options).problem
    return problem.channels.squeeze()


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "saved",
    [
        {"noise": 1, "name": "a [1, 2]", "Hr": H.real.tolist(), "Hi": H.imag.tolist()},
        {"sim": {"H": {"real": H.real.tolist(), "imag": H.imag.tolist()}, "seed": None}},
        {"H": ENTRIES, "notes": ["a", "b"]},
        ENTRIES,
        {"users": [{"id": n, "h": [str(x) for x in row]} for n, row in enumerate(H)]},
    ],
)
def test_json_is_read_as_json(saved, indent, tmp_path):
    (path := tmp_path / "h.txt").write_text(json.dumps(saved, indent=indent), encoding="utf-8-sig")
    np.testing.assert_allclose(read(path), H)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"H": [[1, 2], [3]]}', "lists of different lengths"),
        ('{"H": [[1, 2], [3, null]]}', "holds null"),
        ('{"H": [[1, 2], [3, NaN]]}', "holds nan"),
        ('{"H": [[1, 2]], "H": [[3, 4]]}', "the key 'H' twice"),
        ('{"H": [[1, 2], [3, 4', "begins as JSON, but is not"),
        ('{"h": [1, 2]}\n{"h": [3, 4]}', "Extra data, in line 2"),
        ("{{1.5, 2, 3}, {3, 4, 5}}", "begins as JSON, but is not"),
        ("data = {'H': [[1.5, 2, 3], [3, 4, 5]]}", "is a dictionary"),
        ("noise: 1\nH:\n- [1.5, 2]\n- [3, 4]", "is YAML"),
        ("H: [[1.5, 2, 3], [3, 4, 5]]", "is YAML"),
        ("<m>\n<row> 1.5 2 </row>\n<row> 3 4 </row>\n</m>", "is XML"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 .5\n2 2 .3", "Matrix Market"),
        ("! a note\n# GHz S RI R 50\n1.5 0.1 0.2\n2.5 0.3 0.4", "Touchstone"),
        ("netcdf h {\ndata:\n H = 1.5, 2, 3 ;\n}", "a dump of a NetCDF"),
        ("\\begin{bmatrix}\n1.5 & 2 \\\\\n3 & 4\n\\end{bmatrix}", "LaTeX"),
        ("(lp0\nF1.5\naF2.5\na.", "never unpickled"),
    ],
)
def test_text_that_is_no_table_is_never_read_as_one(text, words, tmp_path, refusal):
    (path := tmp_path / "h.csv").write_text(text)
    assert words in refusal("solve", path, *FLAGS)


@pytest.mark.parametrize("version", [1, 2])
def test_netcdf_with_records_packed_values_and_gaps(version, tmp_path, refusal):
    with io.netcdf_file(path := tmp_path / "h.nc", "w", version=version) as file:
        file.createDimension("user", None)
        file.createDimension("tx", 4)
        file.createVariable("h_real", "f8", ("user", "tx"))[:] = H.real
        packed = file.createVariable("h_imag", "i4", ("user", "tx"))
        packed[:], packed.scale_factor = np.round(H.imag * 1e6), 1e-6
        file.createVariable("label", "c", ("tx",))[:] = list("abcd")
        gaps = file.createVariable("gaps", "f4", ("user", "tx"))
        gaps[:], gaps._FillValue = np.eye(3, 4) - 2, np.float32(-1)
        file.createVariable("unwritten", "f4", ("user", "tx"))[:] = np.full((3, 4), 9.96921e36)
        file.made = "in a test"
    path.write_bytes(path.read_bytes().replace(b"made", b"mode"))
    np.testing.assert_allclose(read(path), H, atol=1e-5)
    for name in ("gaps", "unwritten"):
        assert "holds nan" in refusal("solve", path, "--variable", name, *FLAGS)
    path.write_bytes(path.read_bytes()[:-20])
    assert "truncated" in refusal("solve", path, *FLAGS)


@needs_shared
def test_the_files_that_users_brought(cli, refusal):
    folder = SHARED / "channels" / "hard-goals"
    assert read(folder / "object.json").shape == (3, 3)
    found = read(folder / "netcdf.nc", "batch user tx", power=1, noise=1e-5)
    np.testing.assert_allclose(found, np.load(folder / "netcdf_expected.npy"))
    assert "--layout 'batch tx user'" in cli("inspect", folder / "antennas_before_users.npy").out
    flags = ("--variable", "H", "--layout", "rx tx user", "--power", 100, "--noise", "C")
    assert "whiten the channels" in refusal("solve", folder / "noise_covariance.mat", *flags)


def test_inspect_offers_every_order_of_three_axes(tmp_path, cli):
    np.save(path := tmp_path / "h.npy", normal(0, 5, 8, 3))
    printed = cli("inspect", path).out
    for order in ("batch tx user", "tx user batch", "user tx rx", "tx batch user", "user bs tx"):
        assert f"\n  {order} " in printed


@pytest.mark.parametrize("name", ["-H", "--H", "H\x1b]0;x\x07\nrm x\x9b\u202e", "H'$(x)"])
@pytest.mark.parametrize("file", ["-x.npz", "~", "a\x1b[2J.npz"])
def test_the_printed_command_runs_and_names_stay_text(name, file, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (tmp_path / file).open("wb") as saved:
        np.savez(saved, **{name: H})
    report = cli("inspect", tmp_path / file if file == "~" else f"./{file}").out
    shell = ["bash", "-c", f"printf '%s\\0' {report.splitlines()[-1]}"]
    words = subprocess.check_output(shell).decode().split("\0")[1:-1]
    solved = cli(*words, "--method", "mrt").out
    assert "user=3 tx=4" in solved and (report + solved).replace("\n", "").isprintable()
    assert "\nrm x" not in report + solved


def test_heads_stay_text_in_summaries_warnings_and_errors(tmp_path, cli, refusal):
    (path := tmp_path / "h.csv").write_text("h1,h2,a\x1b[2J\n1.5,2,x\n3,1,y\n")
    assert r"left out a\x1b[2J" in cli("solve", path, *FLAGS).out
    np.savez(path := tmp_path / "h.npz", **{"\x1b[2J": H, "\x1b[3J": H})
    assert r"\x1b[2J" in refusal("solve", path, *FLAGS)
    with pytest.raises(dfp.InputError) as error:
        read(path)
    assert str(error.value).isprintable()


def test_a_dash_as_a_unit_is_no_part_of_a_columns_name(tmp_path):
    (path := tmp_path / "h.csv").write_text("user,weight,h1,h2\n-,-,-,-\n1,2.5,.5,1\n2,1,1,.3\n")
    problem = dfp.load_channels(path, weights="weight", **LEVELS).problem
    assert problem.weights.ravel().tolist() == [2.5, 1]
