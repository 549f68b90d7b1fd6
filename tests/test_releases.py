"""Programs and method files that were written against a release keep working."""

import inspect
import json
import pkgutil

import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from tests.support import FIXTURES, TINY_NETWORK, channels, slow_except

RELEASES = ("89897bc", "8557c38")
METHOD_FILES = [FIXTURES / f"methods-{release}" for release in RELEASES]
# The names that each release added or changed, with their parameters in order. Those after "*"
# were taken by keyword only.
OFFERED = {
    f"{release} {name}": parameters
    for release in RELEASES
    for name, parameters in json.loads((FIXTURES / f"names-{release}.json").read_text()).items()
}
SIONNA = [name for name in OFFERED if " deepfp_jax.sionna" in name]
TORCH = [name for name in OFFERED if " deepfp_jax.torch" in name]


def assert_still_offered(name):
    found = pkgutil.resolve_name(name.split()[1])
    if OFFERED[name] is None:
        return
    positional, _, by_keyword = map(str.split, OFFERED[name].partition("*"))
    signature = inspect.signature(found)
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(by_keyword))


@pytest.mark.parametrize("name", [name for name in OFFERED if name not in SIONNA + TORCH])
def test_every_documented_name_imports_and_takes_its_arguments(name):
    assert_still_offered(name)


def test_the_conditions_that_method_files_claim_to_serve_never_grow():
    claimed = ("subband", "csi_error", "antenna_power", "objective", "min_rate", "max_rate")
    assert pkgutil.resolve_name("deepfp_jax.conditions.ALL") == claimed


@pytest.fixture
def added(monkeypatch):
    """Adds the method files, and gives the rates that they reached in their release."""
    rates = {}
    for folder in METHOD_FILES:
        monkeypatch.syspath_prepend(folder)
        for path in folder.glob("*.py"):
            monkeypatch.setitem(registry.TABLE, path.stem, path.stem)
        rates |= json.loads((folder / "rates.json").read_text())
    return rates


def trace_bound(**goal):
    h = channels(batch=(2,), rx=1)
    problem = dfp.Problem(h, 9.0, 1.0, subband=2, csi_error=0.02, antenna_power=3.0)
    return dfp.solve(problem, "trace_bound", iterations=9, **goal).rates


@pytest.mark.usefixtures("added")
def test_a_method_file_gives_the_rates_that_it_gave():
    wanted = json.loads((METHOD_FILES[0] / "sum-rates.json").read_text())["trace_bound"]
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


SELECTING = {
    "overloaded": ({"cells": 2, "users": 4, "tx": 2}, {}),
    "links": ({"cells": 3, "users": 3, "tx": 4}, {"links": 2, "max_streams": 2}),
    "floors": ({"cells": 2, "users": 2, "tx": 4}, {"min_rate": 2.5}),
}


def selecting_trace(case):
    sizes, options = SELECTING[case]
    problem = dfp.Problem(channels(batch=(2,), rx=1, **sizes), 9.0, 1.0)
    return dfp.solve(problem, "selecting_trace", iterations=5, **options).rates


@pytest.mark.parametrize("case", slow_except(SELECTING, "overloaded"))
def test_a_method_file_that_selects_and_hands_over_gives_the_rates_that_it_gave(added, case):
    wanted = added[f"selecting_trace {case}"]
    np.testing.assert_allclose(selecting_trace(case), wanted, rtol=1e-3, atol=1e-4)


def power_control():
    problem = dfp.Problem(channels(batch=(2,), rx=1), 9.0, 1.0)
    floors = np.array([1.0, 20.0])[:, None, None]
    return dfp.solve(problem, "power_control", objective="min-power", min_rate=floors)


def test_a_method_file_with_a_certificate_stops_and_proves_as_it_did(added):
    found = power_control()
    np.testing.assert_allclose(found.rates, added["power_control"], rtol=1e-3)
    assert found.status.tolist() == [dfp.Status.OK, dfp.Status.INFEASIBLE]
    assert found.iterations[0] < found.iterations[1] == 30
