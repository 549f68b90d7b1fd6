"""Tells a file's format from its first bytes, so that the extension does not matter."""

import codecs
import re
from pathlib import Path

from deepfp_jax.errors import InputError
from deepfp_jax.files import arrays, tree
from deepfp_jax.files.readers import json_files, mat4, mat5, netcdf, numpy_files, octave_text
from deepfp_jax.files.tables import families
from deepfp_jax.files.tree import Contents
from deepfp_jax.system import storage

_HEAD_BYTES = 4096
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_VERSIONS = (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_REFUSED = {
    b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46": numpy_files.PYTORCH,
    b"\x80": numpy_files.PICKLED,
    b"\x1f\x8b": "is gzipped; unpack it with gunzip",
    b"Octave-1-": "is in Octave's binary format; use `save -v7`",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet; save the sheet as CSV",
    b"version https://git-lfs": "only points to a file in Git LFS; fetch that with `git lfs pull`",
    b"CDF\5": "is in NetCDF's 64-bit data format; convert it with `nccopy -k nc4`",
}
# Text in these formats has numbers too, which the table reader would take for rows.
_OTHER_TEXT = {
    "XML or HTML": r"\A\s*<(\?xml|!|([a-z][\w:.-]*)[ >][\s\S]*</\w)",
    "in Matrix Market format": r"\A%%MatrixMarket",
    "in Touchstone format": r"^#(\s+([kmg]?hz|[syzgh]|ma|db|ri|r\s+[\d.]+)\b){3,}\s*$",
    "in ARFF format": r"^@(relation|attribute)\s",
    "a dump of a NetCDF or HDF5 file": r"\A(netcdf|HDF5) .*\{",
    "a PDF, PostScript, RTF or LaTeX document": r"\A(%PDF|%!PS|\{\\rtf)|^\s*\\begin\{",
    "a pickle, which is never unpickled": r"\A(c(numpy|copy_reg)[\w.]*\n|\([dl]p0\n)",
    "YAML": r"\A%YAML|^[\w-]+:(\s*\n)?\s*(- +[-\[\d]|\[\s*\[)",
    "a dictionary with other text around it": r"^[^#%\n]*?[\"']\s*:\s*(\w+\()?\[\s*[-\[\d]",
}


def open_file(path: Path, in_parts: bool = False) -> Contents:
    """With `in_parts`, an uncompressed `.npz` is read as needed, and so without its checksum."""
    if path.exists() and not path.is_file():
        raise InputError(
            f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}; give a file"
        )
    with storage.reading(path, "an array file"):
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if not head:
            raise InputError(f"{path} is empty; write it again")
        if head.startswith(b"\x93NUMPY"):
            return numpy_files.open_npy(path)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return numpy_files.open_zip(path, in_parts)
        if head.startswith((b"CDF\1", b"CDF\2")):
            return netcdf.open_netcdf(path)
        for signature, refusal in _REFUSED.items():
            if head.startswith(signature):
                raise InputError(f"{path} {refusal}")
        is_matlab = head.startswith(b"MATLAB") or head[124:128] in _MATLAB_VERSIONS
        if head.startswith(b"MATLAB 7.3") or _has_hdf5_signature(path):
            from deepfp_jax.files.readers import hdf5

            return hdf5.open_hdf5(path, is_matlab)
        if is_matlab:
            return mat5.open_mat(path)
        return mat4.open_mat(path) if mat4.begins(head) else _open_text(path, head)


def _has_hdf5_signature(path: Path) -> bool:
    """It is at the start, or after a user block of 512 bytes times a power of two."""
    with arrays.map_file(path) as data:
        return any(
            data[at : at + len(_HDF5)] == _HDF5 for at in (0, *(512 << n for n in range(24)))
        )


def _open_text(path: Path, head: bytes) -> Contents:
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding is None and len(head) > 3:  # In UTF-16 with no mark, every other byte is zero.
        zeros = [head[first::2].count(0) > 0.45 * len(head) for first in (0, 1)]
        encoding = {(False, True): "utf-16-le", (True, False): "utf-16-be"}.get(
            (zeros[0], zeros[1])
        )
    readable = head.decode(encoding or "latin-1", "replace")
    is_octave = octave_text.begins(readable.encode("utf-8"))
    if not is_octave and re.search(r"[\0-\x08\x0e-\x19]", readable):
        raise InputError(
            f"{path} is not a NumPy, MATLAB, Octave, HDF5, NetCDF or text file, or is truncated; "
            "write it with np.save, or with `save -v7`"
        )
    tree.Budget(path, "the text").hold((path.stat().st_size,))
    data = path.read_bytes()
    if is_octave:
        return octave_text.open_text(path, data.decode(encoding).encode() if encoding else data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # In a legacy code page, only a title is affected.
        text = data.decode(encoding or "cp1252", "replace")
    if json_files.begins(text):
        return json_files.open_json(path, text)
    for name, pattern in _OTHER_TEXT.items():
        if re.search(pattern, text[:_HEAD_BYTES], re.I | re.M):
            raise InputError(f"{path} is {name}; save the channels as .npy, .mat, JSON or CSV")
    return families.open_text(path, text)
