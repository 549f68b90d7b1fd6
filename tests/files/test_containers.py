"""Cells, structs and paths, in every format that has them, and the choice among variables."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

import deepfp_jax as dfp
from tests.files.writers import MATLAB_WRITERS, StructArray, cell, write_v7, write_v73
from tests.support import normal

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = {"power": 1.0, "noise": 1.0}
H = normal(0, 6, 2, 2, 4)  # user bs rx tx
LINKS = H.transpose(2, 3, 0, 1)  # rx tx user bs
ONE = normal(1, 3, 4)  # user tx


def load(path, layout="rx tx user bs", **options):
    """As `[..., user, bs, rx, tx]`."""
    loaded = dfp.load_channels(path, layout=layout, **LEVELS | options)
    return loaded.in_file_order(loaded.problem.channels)


def nested(array, plan):
    """Wraps the last axes of the array in the containers of the plan, outermost first."""
    if not plan:
        return array
    (kind, rank), *rest = plan
    if kind == "struct":
        return {"note": "# name: H", "inner": nested(array, rest), "fc": 3.5}
    shape = array.shape[-rank:]
    entries = [nested(array[(..., *index)], rest) for index in np.ndindex(shape)]
    shape = shape if rank > 1 else (1, -1) if kind == "cell" else (-1, 1)
    if kind == "struct array":
        return StructArray(cell([{"inner": x, "name": "link"} for x in entries], shape))
    return cell(entries, shape)


KINDS = st.sampled_from(["cell", "column", "struct", "struct array"])
PLANS = st.lists(st.tuples(KINDS, st.integers(1, 3)), max_size=4).filter(
    lambda plan: sum(rank for kind, rank in plan if kind != "struct") <= 4
)


@pytest.mark.parametrize("write", MATLAB_WRITERS)
@given(plan=PLANS, sizes=st.tuples(*[st.integers(2, 3)] * 3))
@settings(max_examples=12)
def test_any_nesting_reads_back(tmp_path_factory, write, plan, sizes):
    h = normal(2, 2, 2, *sizes, 2)
    path = tmp_path_factory.mktemp("nested") / "h.mat"
    write(path, {"label": "x", "data": nested(h, plan), "xy": normal(3, 3, 2).real})
    name = "data" + ".inner" * sum(kind.startswith("struct") for kind, _ in plan)
    for variable in (None, name, name.replace(".", "/")):
        found = load(path, "rx tx user bs time batch", variable=variable)
        np.testing.assert_array_equal(found, h.transpose(4, 5, 2, 3, 0, 1))


@pytest.mark.parametrize("write", MATLAB_WRITERS)
def test_indices_count_from_one_and_a_colon_keeps_an_axis(tmp_path, write):
    path = tmp_path / "h.mat"
    write(path, {"H": nested(LINKS, [("cell", 2)]), "c": nested(LINKS, [("struct array", 2)])})
    for variable in ("H{2,2}", "H{8}", "H{ 2, end }", "c(2,2).inner", "c(8)", "H/_07"):
        np.testing.assert_array_equal(load(path, variable=variable)[0, 0], H[1, 1])
    np.testing.assert_array_equal(load(path, variable="H{:,2}"), H[:, 1:])
    np.testing.assert_array_equal(load(path, "bs rx tx user", variable="H{:,1},H{:,2}"), H)
    for variable, words in [
        ("H{0}", "count from 1"),
        ("H{7,1}", r"shape \(6, 2\)"),
        ("H{1}(1)", "not a cell"),
        ("c.name", "no numbers"),
        ("c.coeff", r"it has .*c\.inner \(2, 4, 6, 2\)"),
        ("__import__('os')", "no numeric array"),
    ]:
        with pytest.raises(dfp.InputError, match=words):
            load(path, variable=variable)


@pytest.mark.parametrize("write", MATLAB_WRITERS)
def test_entries_that_differ_are_listed_and_a_lone_array_among_labels_is_found(tmp_path, write):
    path = tmp_path / "h.mat"
    write(path, {"s": {"all": cell([ONE, ONE[:1], ONE])}, "V": ONE})
    with pytest.raises(dfp.InputError, match=r"s.all\{1\} \(3, 4\), s.all\{2\} \(1, 4\); pick"):
        load(path, "user tx")
    write(path, {"saved": cell(["run 3", ONE, 3.5])})
    np.testing.assert_array_equal(load(path, "user tx")[:, 0, 0], ONE)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_what_octave_itself_writes(tmp_path):
    io.savemat(tmp_path / "in.mat", {"A": LINKS})
    script = """load in.mat; for u = 1:6, for b = 1:2, d{b}.user(u).chan = A(:, :, u, b); end, end
    clear A u b; s.note = ["# name: H"; "# type: x"]; s.none = []; s.flag = true; s.e = {};
    w = 1:6; D = sparse([1 1 1 2 2 2], 1:6, 1); P = int32([4 1]); E = eye(3); F = single(2i);
    save -v6 v6.mat; save -v7 v7.mat; k = 2; f = @(x) k * x; save text.mat; clear f
    save -hdf5 h.h5"""
    subprocess.run(["octave", "-q", "--eval", script], cwd=tmp_path, check=True)
    for name in ("v6.mat", "v7.mat", "text.mat", "h.h5"):
        options = {"layout": "rx tx user bs", "serving": "D", "weights": "w", "power": "P"}
        problem = dfp.load_channels(tmp_path / name, noise=1, **options).problem
        np.testing.assert_array_equal(problem.channels, H.reshape(2, 3, 2, 2, 4))
        assert problem.weights.tolist() == [[1, 2, 3], [4, 5, 6]]
        assert problem.power.tolist() == [4, 1]


def test_a_v73_file_is_told_by_its_content_whatever_its_header_says(tmp_path):
    write_v73(tmp_path / "h.mat", {"H": LINKS})
    with (tmp_path / "h.mat").open("r+b") as file:
        file.write(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM")
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H)


def test_version_4_and_sparse_matrices(tmp_path):
    for version in "45":
        variables = {"note": "x", "H": ONE, "S": sparse.csc_array(np.triu(ONE))}
        io.savemat(tmp_path / "h.mat", variables, format=version)
        for name, wanted in (("H", ONE), ("S", np.triu(ONE))):
            found = load(tmp_path / "h.mat", "user tx", variable=name)
            np.testing.assert_array_equal(found[:, 0, 0], wanted)


OTHER = normal(4, 3, 4)


@pytest.mark.parametrize(
    "variables",
    [
        {"H": ONE, "V": OTHER, "W_zf": OTHER},
        {"links": ONE, "precoder": OTHER},
        {"G": ONE, "M": np.ones((4, 4, 3)), "xy": OTHER.real},
        {"sim": {"gains": ONE, "fc": 1.0}, "ue_pos": OTHER.real, "steering": OTHER[0]},
        {"Hr": ONE.real, "Hi": ONE.imag, "xy": OTHER.real},
        {"s": {"re": ONE.real, "im": ONE.imag}, "V": OTHER},
        {"imag_G": ONE.imag, "real_G": ONE.real},
    ],
)
def test_the_one_plausible_variable_is_chosen(tmp_path, variables):
    write_v7(tmp_path / "h.mat", variables)
    np.testing.assert_array_equal(load(tmp_path / "h.mat", "user tx")[:, 0, 0], ONE)


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"A": ONE, "B": OTHER}, r"A \(3, 4\), B \(3, 4\).*--variable A,B"),
        ({"H": ONE, "sim": {"H": OTHER}}, r"H \(3, 4\), sim.H \(3, 4\)"),
        ({"H_est": ONE, "H_true": OTHER}, "H_est.*H_true"),
        ({"X": ONE, "links": cell(list(OTHER))}, r"X \(3, 4\), links \(1, 4, 3\)"),
        ({"V": ONE, "Hk": cell(list(OTHER))}, r"does not fit Hk with shape \(1, 4, 3\)"),
        ({"pos": ONE.real, "D": np.eye(3)}, "cannot tell which"),
        ({"note": "x"}, "note is text"),
    ],
)
def test_no_variable_is_guessed(tmp_path, variables, words):
    write_v7(tmp_path / "h.mat", variables)
    with pytest.raises(dfp.InputError, match=words):
        load(tmp_path / "h.mat", "user tx")


@pytest.mark.parametrize(
    ("variables", "variable", "words"),
    [
        ({"H": ONE, "G": OTHER}, None, r"G \(3, 4\) may be too"),
        ({"V": ONE}, None, "may be something else"),
        ({"Hr": ONE.real, "Hi": ONE.imag}, "Hi", r"Hr\+1j\*Hi"),
        ({"H_real": ONE.real}, None, "one part"),
    ],
)
def test_a_doubtful_variable_warns(tmp_path, variables, variable, words):
    np.savez(tmp_path / "h.npz", **variables)
    with pytest.warns(RuntimeWarning, match=words):
        load(tmp_path / "h.npz", "user tx", variable=variable)


def test_an_array_of_many_axes_wins_over_a_vector_that_fits_with_dropped_ones(tmp_path):
    write_v7(tmp_path / "h.mat", {"F": LINKS, "pilots": ONE[0]})
    np.testing.assert_array_equal(load(tmp_path / "h.mat"), H)
    write_v7(tmp_path / "h.mat", {"F": LINKS.real, "pilots": ONE[0]})
    with pytest.warns(RuntimeWarning, match="pilots"):
        np.testing.assert_array_equal(load(tmp_path / "h.mat"), H.real)


def test_pickled_channels_are_not_replaced_by_what_is_beside_them(tmp_path):
    np.savez(tmp_path / "h.npz", H=cell([ONE]), V=OTHER)
    with pytest.raises(dfp.InputError, match="never unpickled"):
        load(tmp_path / "h.npz", "user tx")
    np.savez(tmp_path / "h.npz", gains=H.real, settings=cell([{}]))
    np.testing.assert_array_equal(load(tmp_path / "h.npz", "user bs rx tx"), H.real)


def test_parts_names_and_files_join(tmp_path):
    np.savez(tmp_path / "h.npz", **{"a": H.real, "b": H.imag, "x.0": H[:, 0], "x,1": H[:, 1]})
    for text, wanted in [
        ("a+1j*b", H),
        ("a + 1i*b", H),
        ("a+b*j", H),
        ("complex(a, b)", H),
        ("a-1j*b", H.conj()),
    ]:
        found = load(tmp_path / "h.npz", "user bs rx tx", variable=text)
        np.testing.assert_array_equal(found, wanted)
    for station, name in enumerate(("x.0", "x,1")):
        found = load(tmp_path / "h.npz", "user rx tx", variable=name)
        np.testing.assert_array_equal(found[:, 0], H[:, station])
    files = [tmp_path / f"{station}.npz" for station in range(2)]
    for station, file in enumerate(files):
        np.savez(file, H=H[:, station], P=station + 1.0)
    for given_files in (files, ",".join(map(str, files))):
        np.testing.assert_array_equal(load(given_files, "bs user rx tx"), H)
    problem = dfp.load_channels(files, layout="bs user rx tx", power="P", noise=1).problem
    assert problem.power.tolist() == [1, 2]
    np.savez(files[1], H=H[:5, 0])
    with pytest.raises(dfp.InputError, match=r"\(6, 2, 4\) and .*\(5, 2, 4\)"):
        load(files, "bs user rx tx")


@pytest.mark.parametrize("fields", [("r", "i"), ("Re", "Im"), ("imag", "real"), ("I", "Q")])
@pytest.mark.parametrize("kind", ["<i2", ">f4", "<f8"])
def test_compounds(tmp_path, fields, kind):
    h, records = (100 * H).round(), np.empty(H.shape, [(name, kind) for name in fields])
    real, imag = fields[::-1] if fields[0] == "imag" else fields
    records[real], records[imag] = h.real, h.imag
    np.save(tmp_path / "h.npy", records)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["run/H"] = records
    for name in ("h.npy", "h.h5"):
        np.testing.assert_array_equal(load(tmp_path / name, "user bs rx tx"), h)


def test_a_table_of_records_is_a_struct(tmp_path):
    records = np.zeros(3, [("name", "S4"), ("h", complex, (4,)), ("xy", float, (2,))])
    records["h"] = ONE
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["users"] = records
    np.testing.assert_array_equal(load(tmp_path / "h.h5", "user tx")[:, 0, 0], ONE)
