"""Writes nested values as MATLAB and Octave do. A dict is a struct, and an object array a cell."""

import itertools

import h5py
import numpy as np
from scipy import io


class StructArray:
    def __init__(self, entries):
        self.shape, self.names = entries.shape, list(entries.flat[0])
        self.fields = {
            name: cell([entry[name] for entry in entries.flat], entries.shape)
            for name in self.names
        }


def cell(entries, shape=None):
    array = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        array[place] = entry
    return array.reshape(shape or (1, -1))


def is_cell(value):
    return isinstance(value, np.ndarray) and value.dtype == object


def as_matlab(value):
    """At least two axes, and none of length 1 at the end beyond them."""
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


def compound(array):
    if not np.iscomplexobj(array):
        return array.T
    real = array.real.dtype
    return np.ascontiguousarray(array.T).view([("real", real), ("imag", real)])


def through_file(save):
    """NumPy and SciPy would add their own suffix to a path."""

    def write(path):
        with path.open("wb") as file:
            save(file)

    return write


def _for_scipy(value):
    if isinstance(value, dict):
        return {name: _for_scipy(inner) for name, inner in value.items()}
    if isinstance(value, StructArray):
        records = np.empty(value.shape, [(name, object) for name in value.names])
        for name, column in value.fields.items():
            records[name] = _for_scipy(column)
        return records
    if is_cell(value):
        return cell([_for_scipy(entry) for entry in value.flat], value.shape)
    return value if isinstance(value, str) else as_matlab(value)


def write_v6(path, variables):
    io.savemat(str(path), _for_scipy(variables), appendmat=False)


def write_v7(path, variables):
    io.savemat(str(path), _for_scipy(variables), appendmat=False, do_compression=True)


def write_v73(path, variables, **packing):
    numbers = itertools.count()

    def references(entries):
        refs = file.require_group("#refs#")
        listed = [put(refs, str(next(numbers)), entry).ref for entry in entries.T.flat]
        return np.array(listed, h5py.ref_dtype).reshape(entries.shape[::-1])

    def put(group, name, value):
        if isinstance(value, dict | StructArray):
            item, kind = group.create_group(name), "struct"
            for field, inner in (value if isinstance(value, dict) else value.fields).items():
                if isinstance(value, dict):
                    put(item, field, inner)
                else:
                    item[field] = references(inner)
        elif is_cell(value):
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        elif isinstance(value, str):
            letters = np.array([[ord(letter)] for letter in value], np.uint16)
            item, kind = group.create_dataset(name, data=letters), "char"
        else:
            item = group.create_dataset(name, data=compound(as_matlab(value)), **packing)
            kind = "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file")


def write_octave_hdf5(path, variables):
    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, dict | StructArray):
            kind = "scalar struct" if isinstance(value, dict) else "struct"
            for field, inner in (value if isinstance(value, dict) else value.fields).items():
                put(group.require_group("value"), field, inner)
        elif is_cell(value):
            kind, group["value/dims"] = "cell", value.shape[::-1]
            for number, entry in enumerate(value.ravel("F")):
                put(group["value"], f"_{number}", entry)
        elif isinstance(value, str):
            kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
        else:
            kind = "complex matrix" if np.iscomplexobj(value) else "matrix"
            group["value"] = compound(as_matlab(value))
        group["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            put(file, name, value)


def write_octave_text(path, variables):
    def axes(shape, short=True):
        if short and len(shape) == 2:
            return f"# rows: {shape[0]}\n# columns: {shape[1]}\n"
        return f"# ndims: {len(shape)}\n {' '.join(map(str, shape))}\n"

    def text(name, value):
        if isinstance(value, dict | StructArray):
            kind = "scalar struct" if isinstance(value, dict) else "struct"
            fields = value if isinstance(value, dict) else value.fields
            body = axes(getattr(value, "shape", (1, 1)), short=False) + f"# length: {len(fields)}\n"
            body += "".join(text(*field) for field in fields.items())
        elif is_cell(value):
            kind = "cell"
            body = axes(value.shape) + "".join(text("<cell-element>", x) for x in value.ravel("F"))
        elif isinstance(value, str):
            kind, body = "string", f"# elements: 1\n# length: {len(value)}\n{value}\n"
        else:
            value = as_matlab(value)
            kind = "complex matrix" if np.iscomplexobj(value) else "matrix"
            form = " ({0.real!r},{0.imag!r})" if np.iscomplexobj(value) else " {0!r}"
            rows = value if value.ndim == 2 else value.reshape(-1, 1, order="F")
            body = axes(value.shape)
            body += "".join("".join(map(form.format, row)) + "\n" for row in rows.tolist())
        return f"# name: {name}\n# type: {kind}\n{body}\n\n"

    parts = (text(*variable) for variable in variables.items())
    path.write_text("# Created by Octave 7.3.0\n" + "".join(parts))


MATLAB_WRITERS = [write_v6, write_v7, write_v73, write_octave_hdf5, write_octave_text]
