"""JSON. An object is a group, and nested lists are an array with the outermost axis first."""

import collections
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files import arrays, tree
from deepfp_jax.files.tables import printed
from deepfp_jax.files.tree import Contents, Node, Skipped, Struct


def begins(text: str) -> bool:
    """Lists that hold only numbers are also a printed array, and are read as one."""
    return bool(re.match(r"[\s\[]*\{", text))


def open_json(path: Path, text: str) -> Contents:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            name = collections.Counter(name for name, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{path} has the key {name!r} twice in one object; keep one")
        return fields

    try:
        whole = json.loads(text, object_pairs_hook=without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} begins as JSON, but is not ({error.msg}, in line {error.lineno}); save one "
            "object or list with json.dump, or copy the file again if it is truncated"
        ) from None
    root = _as_node(path, "array", whole, 0)
    return Contents(path, "JSON", "json", getattr(root, "fields", {"array": root}))


def _as_node(path: Path, name: str, value: Any, depth: int) -> Node:
    """Lists of objects become an object of lists, so that `{"re": 1, "im": 2}` can be an entry."""
    tree.Budget(path, name).enter(depth, 0)
    grid = np.array(value, object)
    entries = grid.ravel().tolist()
    kinds = set(map(type, entries))
    if kinds == {dict}:
        fields = {}
        for key in dict.fromkeys(key for entry in entries for key in entry):
            column = np.fromiter((entry.get(key) for entry in entries), object, len(entries))
            fields[key] = _as_node(path, key, column.reshape(grid.shape).tolist(), depth + 1)
        return Struct(fields)
    if kinds <= {float, bool}:
        return arrays.in_memory(path, grid.astype(bool if kinds == {bool} else float))
    if kinds <= {str, float} and (numbers := printed.numbers(list(map(str, entries)))) is not None:
        return arrays.in_memory(path, numbers.reshape(grid.shape))
    if kinds <= {str, type(None)}:
        return Skipped("text")
    cause = "has lists of different lengths" if list in kinds else "holds null or text"
    return Skipped("entries differ", f"{name} in {path} {cause}; fill it in, with 0 for no path")
