"""Programs and method files that were written against a release keep working."""

import inspect
import json
import pkgutil

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from tests.support import FIXTURES, TINY_NETWORK, channels

METHOD_FILES = FIXTURES / "methods-89897bc"
# By name, the parameters that it had, in order. Those after "*" were taken by keyword only.
OFFERED = json.loads((FIXTURES / "names-89897bc.json").read_text())
SIONNA = [name for name in OFFERED if name.startswith("deepfp_jax.sionna")]


def assert_still_offered(name):
    found = pkgutil.resolve_name(name)
    if OFFERED[name] is None:
        return
    positional, _, by_keyword = map(str.split, OFFERED[name].partition("*"))
    signature = inspect.signature(found)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(by_keyword))


@pytest.mark.parametrize("name", [name for name in OFFERED if name not in SIONNA])
def test_every_documented_name_imports_and_takes_its_arguments(name):
    assert_still_offered(name)


def test_the_conditions_that_method_files_claim_to_serve_never_grow():
    claimed = ("subband", "csi_error", "antenna_power", "objective", "min_rate", "max_rate")
    assert pkgutil.resolve_name("deepfp_jax.conditions.ALL") == claimed


@pytest.fixture
def added(monkeypatch):
    """Adds the method files, and gives the rates that they reached in their release."""
    monkeypatch.syspath_prepend(METHOD_FILES)
    for path in METHOD_FILES.glob("*.py"):
        monkeypatch.setitem(registry.TABLE, path.stem, path.stem)
    return json.loads((METHOD_FILES / "rates.json").read_text())


def trace_bound(**goal):
    h = channels(batch=(2,), rx=1)
    problem = dfp.Problem(h, 9.0, 1.0, subband=2, csi_error=0.02, antenna_power=3.0)
    return dfp.solve(problem, "trace_bound", iterations=9, **goal).rates


@pytest.mark.usefixtures("added")
def test_a_method_file_gives_the_rates_that_it_gave():
    wanted = json.loads((METHOD_FILES / "sum-rates.json").read_text())["trace_bound"]
    np.testing.assert_allclose(trace_bound(), wanted, rtol=1e-3)


def test_a_method_file_is_at_least_as_fair_as_it_was(added):
    """The library steers the weights, and may do that better than its release did."""
    assert trace_bound(objective="max-min", max_rate=4).min() >= np.min(added["trace_bound"])


def test_a_joint_method_file_gives_the_rates_that_it_gave(added):
    problem = dfp.Problem(channels(rx=1), 9.0, 1.0, csi_error=0.02, served_by=True)
    found = dfp.solve(problem, "damped_joint", iterations=2)
    np.testing.assert_allclose(found.rates, added["damped_joint"], rtol=1e-3)


@pytest.mark.slow
def test_a_learned_method_file_trains_and_solves(added, cli, tmp_path):
    small = ("--batch-size", 2, "--validation-size", 2, "--validate-every", 4)
    cli("train", "--method", "learned_eta", *TINY_NETWORK, *small, "--out", tmp_path)
    found = dfp.solve(dfp.Problem(channels(rx=1), 9.0, 1.0), "learned_eta", model=tmp_path)
    np.testing.assert_allclose(found.rates, added["learned_eta"], rtol=1e-3)
