"""Octave's default format: text, with a few `# key: value` lines above each variable."""

import math
import re
from pathlib import Path

import numpy as np

from deepfp_jax.files import arrays, tree
from deepfp_jax.files.arrays import Shape
from deepfp_jax.files.readers import sparse
from deepfp_jax.files.tree import Cells, Contents, Node, Skipped, Struct
from deepfp_jax.system import storage

_VARIABLE = re.compile(rb"^[#%] name: (.*?)\r?\n[#%] type: (?:global )?(.*?)\r?\n", re.M)
_KEY = re.compile(rb"\s*[#%] (?!name:)([\w, ]+?)(?:: *(.*?))?\r?\n")
_LENGTH = re.compile(rb"^[#%] length: (\d+)\r?\n", re.M)
_SEPARATORS = bytes.maketrans(b"(),", b"   ")


def begins(head: bytes) -> bool:
    return head[1:].startswith(b" Created by Octave") or bool(_VARIABLE.search(head))


def open_text(path: Path, data: bytes) -> Contents:
    if not data.endswith(b"\n"):
        raise storage.truncated(path)
    reader, variables = _Reader(path, data), {}
    while found := _VARIABLE.search(data, reader.at):
        name = found[1].decode("utf-8", "replace")
        reader.budget = tree.Budget(path, name)
        variables[name] = reader.variable(depth=1)[1]
    if not variables:
        raise storage.truncated(path)
    return Contents(path, "Octave text", "matlab", variables)


class _Reader:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self.data, self.at = path, data, 0
        self.budget = tree.Budget(path, "a variable")

    def variable(self, depth: int) -> tuple[str, Node]:
        found = _VARIABLE.search(self.data, self.at)
        if found is None:
            raise EOFError("a variable ends early")
        self.at = found.end()
        return found[1].decode("utf-8", "replace"), self._value(found[2].decode(), depth)

    def _value(self, kind: str, depth: int) -> Node:
        if kind.endswith("string"):
            return self._text()
        is_number = kind.endswith(("matrix", "scalar", "bool", "range"))
        if not is_number and kind not in ("cell", "struct", "scalar struct"):
            return self._object(depth)
        keys, shape = self._keys()
        if is_number:
            return self._numbers(kind, keys, shape)
        count = math.prod(shape) if kind == "cell" else int(keys["length"])
        self.budget.enter(depth, count)
        named = [self.variable(depth + 1) for _ in range(count)]
        if kind == "cell":
            return Cells(shape, [node for _, node in named])
        if kind == "scalar struct" or not named:
            return Struct(dict(named))
        return tree.struct_array(dict(named))

    def _keys(self) -> tuple[dict[str, bytes], Shape]:
        keys: dict[str, bytes] = {}
        shape: Shape = (1, 1)
        while found := _KEY.match(self.data, self.at):
            self.at, keys[found[1].decode()] = found.end(), found[2]
            if found[1] == b"ndims":
                shape = tuple(map(int, self._line().split()))
        return keys, (int(keys["rows"]), int(keys["columns"])) if "rows" in keys else shape

    def _line(self) -> bytes:
        begin, self.at = self.at, self.data.index(b"\n", self.at) + 1
        return self.data[begin : self.at]

    def _body(self) -> bytes:
        """Up to the next variable."""
        found = _VARIABLE.search(self.data, self.at)
        begin, self.at = self.at, found.start() if found else len(self.data)
        return self.data[begin : self.at]

    def _text(self) -> Node:
        """A string may hold anything, so it is skipped by its length."""
        key, _, count = self._line()[2:].partition(b":")
        if key == b"ndims":
            self.at += max(math.prod(map(int, self._line().split())), 0)
        for _ in range(int(count) if key == b"elements" else 0):
            found = _LENGTH.search(self.data, self.at)
            if found is None:
                raise EOFError("a string ends early")
            self.at = found.end() + int(found[1])
        return Skipped("text")

    def _object(self, depth: int) -> Node:
        """Its fields, or what a function captured, follow as variables."""
        found = _LENGTH.search(self._body())
        count = int(found[1]) if found else 0
        self.budget.enter(depth, count)
        for _ in range(count):
            self.variable(depth + 1)
        return Skipped("object")

    def _numbers(self, kind: str, keys: dict[str, bytes], shape: Shape) -> Node:
        if kind.startswith("permutation"):
            self._body()
            return Skipped("permutation")
        words = self._body().translate(_SEPARATORS).replace(b"NA", b"nan")
        values = np.concatenate([np.array(part.split(), float) for part in _pieces(words)])
        if kind.endswith("range"):
            return tree.from_range(self.path, self.budget, *values[:3].tolist())
        width = 1 + ("complex" in kind)
        is_sparse = kind.startswith("sparse")
        table = values.reshape(-1, width + 2 * is_sparse)
        values = table[:, -1].astype(np.float32 if kind.startswith("float") else np.float64)
        if width == 2:
            values = arrays.as_complex(table[:, -2].astype(values.dtype), values)
        if is_sparse or "diagonal" in kind:
            if len(values) != (int(keys["nnz"]) if is_sparse else min(shape)):
                raise EOFError("a matrix ends early")
            places = table[:, :2].T.astype(int) - 1 if is_sparse else [np.arange(len(values))] * 2
            return sparse.dense(self.path, self.budget, shape, places[0], places[1], values)
        return arrays.in_memory(
            self.path, values.reshape(shape, order="C" if "rows" in keys else "F")
        )


def _pieces(text: bytes, size: int = 2**20) -> list[bytes]:
    """Cut between words, so that few words are Python objects at once."""
    ends = [0]
    while (end := text.find(b" ", ends[-1] + size)) > 0:
        ends.append(end)
    return [text[begin:end] for begin, end in zip(ends, [*ends[1:], len(text)], strict=True)]
