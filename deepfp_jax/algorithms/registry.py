"""The method table. Training, evaluation and the shared tests all read it."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, TypeAlias

from deepfp_jax.errors import InputError, require_choice

if TYPE_CHECKING:
    from deepfp_jax.algorithms.base import Method

MethodLike: TypeAlias = "str | Method"
DEFAULT_METHOD = "deepfp-plus"
OWN = "your method"
PLAIN_STARTS = ("matched", "random")  # `init` takes these, and the closed-form methods.

# Each row names a module with a `METHOD`. It is imported on first use, to keep start-up short.
TABLE = {
    "deepfp": "deepfp_jax.algorithms.deepfp",
    "deepfp-plus": "deepfp_jax.algorithms.deepfp_plus",
    "fastfp": "deepfp_jax.algorithms.fastfp",
    "fastfp-momentum": "deepfp_jax.algorithms.fastfp_momentum",
    "fastfp-dnn": "deepfp_jax.algorithms.fastfp_dnn",
    "wmmse": "deepfp_jax.algorithms.wmmse",
    "wmmse-sc": "deepfp_jax.algorithms.wmmse_sc",
    "rwmmse": "deepfp_jax.algorithms.rwmmse",
    "duality": "deepfp_jax.algorithms.duality",
    "iaidnn": "deepfp_jax.algorithms.iaidnn",
    "gcn-wmmse": "deepfp_jax.algorithms.gcn_wmmse",
    "mrt": "deepfp_jax.algorithms.mrt",
    "zf": "deepfp_jax.algorithms.zf",
    "rzf": "deepfp_jax.algorithms.rzf",
    "rzf-local": "deepfp_jax.algorithms.rzf_local",
    "rzf-multicell": "deepfp_jax.algorithms.rzf_multicell",
    "zf-greedy": "deepfp_jax.algorithms.zf_greedy",
}
_ALIASES = {"fp": "wmmse"}


def methods() -> list[str]:
    """The names that `solve` takes. `fp` is also accepted, for `wmmse`."""
    return list(TABLE)


def is_file(name: str) -> bool:
    return name.lower().endswith(".py")


def canonical(method: MethodLike) -> str:
    """Its row of `TABLE`, or `OWN` for a `Method` that has none."""
    if isinstance(method, str) and method in TABLE:
        return method
    if isinstance(method, str | os.PathLike) and is_file(name := os.fspath(method)):
        raise InputError(
            f"{name} is a method file, which is imported only where you name it; give its path to "
            "--method (--methods for evaluate), or in Python import it and pass its METHOD"
        )
    if isinstance(method, str):
        name = require_choice("method", method, [*TABLE, *_ALIASES])
        return _ALIASES.get(name, name)
    from deepfp_jax.algorithms import base, mistakes

    if not isinstance(method, base.Method):
        raise InputError(f"unknown method {method!r}; give a Method, or one of {', '.join(TABLE)}")
    mistakes.require_sound(method)
    rows = (n for n, row in TABLE.items() if getattr(sys.modules.get(row), "METHOD", 0) is method)
    return next(rows, OWN)


def lookup(method: MethodLike) -> "Method":
    name = canonical(method)
    return import_module(TABLE[name]).METHOD if isinstance(method, str) else method


def require_served(method: MethodLike, asked: Sequence[str]) -> None:
    """`asked` are names of conditions."""
    if refused := [condition for condition in asked if condition not in lookup(method).serves]:
        able = [name for name in TABLE if set(asked) <= set(lookup(name).serves)]
        able.sort(key=lambda name: not name.startswith((DEFAULT_METHOD, "wmmse")))
        others = " or ".join(filter(None, (", ".join(able[:-1]), *able[-1:])))
        cure = f"use the method {others}" if able else "no method does, so leave it out"
        if (name := canonical(method)) == OWN or is_file(name):
            cure = f"if its step handles that, say so in Method(serves=...). Otherwise {cure}"
        raise InputError(f"{name} does not serve {' or '.join(refused)}; {cure}")


def start_of(init: str, is_joint: bool) -> "Method":
    """The closed-form method that `init` names."""
    if (name := init.strip().lower()) not in TABLE or lookup(name).step:
        closed = [name for name in TABLE if lookup(name).step is None]
        name = require_choice("init", init, [*PLAIN_STARTS, *closed])
    if is_joint and "served_by" not in lookup(name).serves:
        raise InputError(f"init {name} does not serve served_by; start from rzf")
    return lookup(name)
