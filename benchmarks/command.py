"""Runs a benchmark's `main` with its arguments as flags, read as `deepfp` reads its own."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

from deepfp_jax.cli import flags
from deepfp_jax.errors import InputError, require_choice


def chosen(kind: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    """The named ones, or all."""
    return [require_choice(kind, name, known) for name in names or known]


def run(main: Callable[..., None]) -> None:
    parameters = inspect.signature(main).parameters.values()
    positional: Any = flags.Positional
    fields: list = [
        (p.name, positional[p.annotation] if p.kind == p.POSITIONAL_ONLY else p.annotation)
        + (p.default,) * (p.default is not p.empty)
        for p in parameters
    ]
    module = getattr(sys.modules[main.__module__].__spec__, "name", "").removesuffix(".__main__")
    options = dataclasses.make_dataclass("Options", fields)
    given = flags.parse(options, sys.argv[1:], f"python -m {module}", inspect.getdoc(main) or "")
    try:
        main(*vars(given).values())
    except InputError as error:
        raise SystemExit(f"error: {error}") from None
