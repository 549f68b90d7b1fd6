"""Files that are cut, changed, oversized, or that lead elsewhere."""

import pickle
import struct
import warnings
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.files import inspection, tree
from tests.files.writers import MATLAB_WRITERS, StructArray, cell, through_file, write_v6, write_v73
from tests.support import normal

ONE = normal(1, 3, 4)


def load(path, layout="user tx", **options):
    return dfp.load_channels(path, layout=layout, power=1, noise=1, **options).problem.channels


def matlab(write):
    links = StructArray(cell([{"h": cell([row]), "name": "x"} for row in ONE]))
    return lambda path: write(path, {"note": "x", "s": {"links": links}})


SAMPLES = {write.__name__: (matlab(write), "rx tx bs user") for write in MATLAB_WRITERS} | {
    "npy": (through_file(lambda f: np.save(f, ONE)), "user tx"),
    "npz": (through_file(lambda f: np.savez_compressed(f, H=ONE)), "user tx"),
    "v4": (through_file(lambda f: io.savemat(f, {"H": ONE}, format="4")), "user tx"),
    "text": (through_file(lambda f: np.savetxt(f, ONE, delimiter=",")), "user tx"),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_or_changed_file_is_read_or_refused_in_one_line(tmp_path, name):
    (write, layout), path = SAMPLES[name], tmp_path / "h"
    write(path)
    np.testing.assert_array_equal(load(path, layout).squeeze(), ONE)
    sound, refusals = path.read_bytes(), []
    places = st.sampled_from([0, *np.flatnonzero(np.frombuffer(sound, np.uint8)).tolist()])

    @given(places, st.none() | st.integers(0, 255))
    @settings(max_examples=60)
    def check(place, byte):
        path.write_bytes(
            sound[:place] + (b"" if byte is None else bytes([byte]) + sound[place + 1 :])
        )
        for read in (lambda: load(path, layout), lambda: inspection.report(path)):
            try:
                with warnings.catch_warnings(action="ignore"):
                    read()
            except dfp.InputError as error:
                refusals.append(str(error))

    check()
    assert refusals
    assert not [line for line in refusals if "\n" in line]


def test_a_changed_number_type_does_not_reach_the_hdf5_library(tmp_path):
    write_v73(path := tmp_path / "h.mat", {"H": ONE})
    exponent_bias = b"\x34\x0b\x00\x34\xff\x03"
    path.write_bytes(path.read_bytes().replace(exponent_bias, b"\x34\x0b\x00\x34\xe0\x03", 1))
    with pytest.raises(dfp.InputError, match="a bad number type"):
        load(path)


@pytest.mark.parametrize("write", MATLAB_WRITERS)
def test_nesting_is_read_up_to_its_limit(tmp_path, write):
    def written(levels):
        value = ONE
        for _ in range(levels):
            value = {"a": value}
        write(tmp_path / "h.mat", {"H": value})
        return tmp_path / "h.mat"

    np.testing.assert_array_equal(load(written(tree.MAX_DEPTH - 1)).squeeze(), ONE)
    with pytest.raises(dfp.InputError, match="limit of 32 levels"):
        load(written(tree.MAX_DEPTH + 1))


def test_sizes_are_refused_from_the_header(tmp_path):
    write_v6(path := tmp_path / "h.mat", {"H": cell([ONE])})
    data = bytearray(path.read_bytes())
    data[160:168] = struct.pack("<2i", 10**5, 10**5)  # the cell's axes
    packed = zlib.compress(data[128:])
    for content in (data, data[:128] + struct.pack("<2I", 15, len(packed)) + packed):
        path.write_bytes(content)
        with pytest.raises(dfp.InputError, match="limit of 8,388,608 cells"):
            load(path)
    with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (10**10, 3, 4)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", (10**10, 3, 4), np.complex64, chunks=(1, 3, 4))
    for path in tmp_path.iterdir():
        with pytest.raises(dfp.InputError, match=r"unpacks to 960\.0 GB"):
            load(path, "batch user tx")


def test_loops_and_doubling_links_end(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["a/H"], file["a/self"], file["a/soft"] = ONE, file["/"], h5py.SoftLink("/a/soft")
        file["alias"] = h5py.SoftLink("a/H")
        inner = file.create_group("#0")
        for level in range(1, 30):
            outer = file.create_group(f"#{level}")
            outer["left"] = outer["right"] = inner
            inner = outer
    with pytest.raises(dfp.InputError, match="cells and fields"):
        load(path, variable="a/H")
    np.testing.assert_array_equal(load(path, variable="alias").squeeze(), ONE)


def test_another_file_is_never_read_silently(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["g/H"] = ONE
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["H"], file["g"] = (h5py.ExternalLink("other.h5", name) for name in ("/g/H", "/g"))
        file["through"] = h5py.SoftLink("/g/H")
        virtual = h5py.VirtualLayout(ONE.shape, ONE.dtype)
        virtual[:] = h5py.VirtualSource("other.h5", "g/H", ONE.shape)
        file.create_virtual_dataset("virtual", virtual)
    for variable in ("H", "through", "g/H"):
        with pytest.raises(dfp.InputError, match=r"other\.h5"):
            load(path, variable=variable)
    with pytest.warns(RuntimeWarning, match=r"other files: other\.h5"):
        np.testing.assert_array_equal(load(path, variable="virtual").squeeze(), ONE)
    (tmp_path / "other.h5").unlink()
    with pytest.raises(dfp.InputError, match="missing"):
        load(path, variable="virtual")


@pytest.mark.parametrize(
    ("member", "words"),
    [("t/data.pkl", r"PyTorch.*np\.save"), ("xl/workbook.xml", "as CSV"), ("h.mat", "unpack it")],
)
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, member, words):
    with zipfile.ZipFile(tmp_path / "h", "w") as archive:
        archive.writestr(member, pickle.dumps(ONE))
    with pytest.raises(dfp.InputError, match=words) as refusal:
        load(tmp_path / "h")
    assert "damaged" not in str(refusal.value)
