"""Import paths that users' method files may use. Each gives the very module that has moved."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "algorithms": "models registry",
    "core": "inverses joint_starts multipliers separation starts updates",
    "inputs": "clustering masks units",
    "linalg": "factorisations",
}
NEW_PATHS = {
    f"deepfp_jax.{name}": f"deepfp_jax.{folder}.{name}"
    for folder, names in _MOVED.items()
    for name in names.split()
} | {"deepfp_jax.pricing": "deepfp_jax.core.dual_ascent"}


class Finder(Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(NEW_PATHS[module.__name__])
