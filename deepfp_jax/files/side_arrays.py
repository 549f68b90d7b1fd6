"""Where a side array, such as the weights, comes from: typed numbers, a variable or a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.files import formats, paths, survey
from deepfp_jax.files.tree import Contents
from deepfp_jax.inputs import units


class Given(NamedTuple):
    values: np.ndarray
    unit: str | None = None  # as typed
    origin: str | None = None  # of the file that held it


def read(name: str, given: Any, files: Sequence[Contents], besides: str = "numbers") -> Given:
    if not isinstance(given, str | os.PathLike):
        try:
            return Given(np.asarray(given))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} is not an array; give numbers of one shape") from None
    text, flag = os.fspath(given), units.flag(name)
    if text not in files[0].variables and (typed := units.parse(text)):
        return Given(typed.values, typed.unit)
    other = Path(os.path.expanduser(text))
    if text in files[0].variables or not os.path.isfile(other):
        try:
            return _variable(text, files)
        except paths.Missing:
            raise InputError(
                f"{flag} {text} is not {besides}, a file or a variable; {files[0].path} has "
                f"{survey.listing_of(files[0])}"
            ) from None
    contents = formats.open_file(other)
    found = [x for x in survey.rows(contents, survey.whole_file(contents)) if x.array or x.refusal]
    chosen = found if len(found) == 1 else [x for x in found if x.own_name.lower() == name]
    if len(chosen) != 1:
        raise InputError(
            f"{flag} {text} holds {survey.listing(found)}; save one array alone, or name it {name}"
        )
    return Given(paths.array_of(chosen[0]).read(), None, contents.origin)


def _variable(text: str, files: Sequence[Contents]) -> Given:
    """Where several files hold different values, those stack as their channels do."""
    each = {"": paths.array_of(paths.resolve(files[0], text))}
    for contents in files[1:]:
        try:
            each[str(contents.path)] = paths.array_of(paths.resolve(contents, text))
        except paths.Missing:
            each = {"": each[""]}
            break
    values = each[""].read()
    if any(not np.array_equal(array.read(), values) for array in list(each.values())[1:]):
        values = paths.stack(
            [(f"{text} in {path or files[0].path}", x) for path, x in each.items()]
        ).read()
    return Given(values, None, files[0].origin)
