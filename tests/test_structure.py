"""Imports point one way, and the import paths that the docs once gave still lead somewhere."""

import ast
import importlib
import sys

import pytest

from deepfp_jax import factorisations, linalg, registry
from deepfp_jax.algorithms import registry as table
from tests.support import ROOT

# Each may import only itself and those before it.
ORDER = [
    "errors",
    "units",
    "solution",
    "arguments",
    "masks",
    "problem",
    "clustering",
    "branches",
    "linalg",
    "factorisations",
    "conditions",
    "updates",
    "multipliers",
    "inverses",
    "pricing",
    "progress",
    "separation",
    "starts",
    "joint_starts",
    "algorithms",
    "registry",
    "system",
    "models",
    "solving",
    "scenarios",
    "files",
    "sources",
    "training",
    "evaluation",
    "sionna",
    "cli",
    "__init__",
    "__main__",
]
STEPS = [
    "checking",
    "instance",
    "loops",
    "stepping",
    "driver",
    "planning",
    "arranging",
    "scaling",
    "programs",
    "memory",
    "padding",
    "compiling",
    "placing",
    "batching",
    "running",
    "api",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    backwards = []
    for package, order in (("deepfp_jax", ORDER), ("deepfp_jax.solving", ["__init__", *STEPS])):
        folder = ROOT / package.replace(".", "/")
        for path in folder.rglob("*.py"):
            own = order.index(path.relative_to(folder).with_suffix("").parts[0])
            for name in (n for n in imported(path) if n.startswith(f"{package}.")):
                if order.index(name.removeprefix(f"{package}.").split(".")[0]) > own:
                    backwards.append(f"{path.relative_to(ROOT)} imports {name}")
    assert backwards == []


def test_the_imports_of_older_method_files_work():
    assert registry.TABLE is table.TABLE
    assert factorisations.eigh is linalg.factorisations.eigh


def test_only_the_sionna_package_imports_torch_or_sionna():
    package = ROOT / "deepfp_jax"
    outside = (path for path in package.rglob("*.py") if path.parent != package / "sionna")
    heavy = ("torch", "sionna", "deepfp_jax.sionna")
    assert [path for path in outside for name in imported(path) if name.startswith(heavy)] == []


def test_without_the_extra_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.delitem(sys.modules, "deepfp_jax.sionna", raising=False)
    with pytest.raises(ImportError, match=r"pip install.*\[sionna\]"):
        importlib.import_module("deepfp_jax.sionna")
