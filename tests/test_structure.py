"""Imports point one way, and the import paths that the docs once gave still lead somewhere."""

import ast
import importlib.metadata
import sys

import pytest

from deepfp_jax.system import old_paths
from tests.support import ROOT

# In each package, a module may import only itself and those before it.
ORDERS = {
    "deepfp_jax": """errors solution system linalg inputs problem conditions objectives core
        algorithms iteration default solving precoding capacity gradients optimising scenarios
        files sources training evaluation matlab torch sionna cli __init__ __main__""",
    "deepfp_jax.objectives": """logs feedback base weight_updates sum_rate min_power
        proportional_fair max_min __init__""",
    "deepfp_jax.iteration": """__init__ instance packing loops stepping solver driver adaptive
        starting combinators precision methods""",
    "deepfp_jax.solving": """__init__ runtime plan checking padding planning arranging scaling
        forecast span running scaling_back draws pipeline api""",
    "deepfp_jax.solving.runtime": """__init__ programs memory compiling placing layout chunks""",
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", ORDERS)
def test_imports_point_one_way(package):
    backwards, order, folder = [], ORDERS[package].split(), ROOT / package.replace(".", "/")
    for path in folder.rglob("*.py"):
        own = order.index(path.relative_to(folder).with_suffix("").parts[0])
        for name in (n for n in imported(path) if n.startswith(f"{package}.")):
            if order.index(name.removeprefix(f"{package}.").split(".")[0]) > own:
                backwards.append(f"{path.relative_to(ROOT)} imports {name}")
    assert backwards == []


@pytest.mark.parametrize(("old", "new"), old_paths.NEW_PATHS.items())
def test_an_old_import_path_gives_the_very_module_so_that_patches_reach_it(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
    assert sys.modules[new].__spec__.name == new


def test_the_core_imports_neither_torch_nor_sionna():
    package = ROOT / "deepfp_jax"
    outside = (
        path for path in package.rglob("*.py") if path.parent.name not in ("sionna", "torch")
    )
    heavy = ("torch", "sionna", "deepfp_jax.sionna", "deepfp_jax.torch")
    assert [path for path in outside for name in imported(path) if name.startswith(heavy)] == []


def test_without_pytorch_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "deepfp_jax.torch", raising=False)
    with pytest.raises(ImportError, match=r"pip install.*\[torch\]"):
        importlib.import_module("deepfp_jax.torch")


def test_without_the_extra_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    monkeypatch.delitem(sys.modules, "deepfp_jax.sionna", raising=False)
    monkeypatch.setattr(importlib.metadata, "distributions", lambda **_: [])
    with pytest.raises(ImportError, match=r"pip install.*\[sionna\]"):
        importlib.import_module("deepfp_jax.sionna")
