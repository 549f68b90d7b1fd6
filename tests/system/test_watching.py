"""No program is served for other code than it came from: in memory, on disk, or under `vmap`."""

import importlib
import json
import os
import shutil
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import updates
from deepfp_jax.solving.runtime import compiling
from deepfp_jax.system import snapshots
from tests.support import ROOT, channels, compilations, needs_cpu

# At one antenna and a gain of 1, a method that sends the amplitude a has the rate log2(1 + a^2).
ONE_LINK = "dfp.Problem(np.ones((1,) * 5), 1.0, 1.0)"
METHOD = """
import {helper}
from deepfp_jax.algorithms.base import Method

METHOD = Method(lambda network, point, memory: (point.beams * {amplitude}, memory))
"""
PRELUDE = f"""
import importlib, json, os, sys, jax, numpy as np
import deepfp_jax as dfp
from deepfp_jax.algorithms import registry
registry.TABLE["own"] = "deepfp_jax.algorithms.own"
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
def sent(method="own"):
    return round(abs(dfp.solve({ONE_LINK}, method, iterations=1).beamformers.item()), 3)
"""


def sent(method):
    return round(abs(dfp.solve(eval(ONE_LINK), method, iterations=1).beamformers.item()), 3)


def test_a_patch_counts_at_once_and_only_while_it_lasts(monkeypatch):
    h = channels(batch=(2,), rx=1).astype(np.complex64)

    def wsr(h):
        return dfp.solve(dfp.Problem(h, 9.0, 1.0), "fastfp", iterations=2, trace=True).trace

    clean = wsr(h), jax.vmap(wsr)(h)
    with monkeypatch.context() as patch:
        patch.setattr(updates, "gradient_step", lambda beams, *_: beams)
        for trace in (wsr(h), jax.vmap(wsr)(h)):
            np.testing.assert_array_equal(trace[:, 0], trace[:, -1])
    np.testing.assert_array_equal((wsr(h), jax.vmap(wsr)(h)), clean)
    assert (clean[0][:, -1] > clean[0][:, 0]).all()


@pytest.fixture
def outside(tmp_path, monkeypatch):
    """A method in the user's own folder, with a jitted helper in another file."""
    helper = "import jax\nLEVEL = 0.5\nlevel = jax.jit(lambda: LEVEL)"
    (tmp_path / "own_helper.py").write_text(helper)
    method = METHOD.format(helper="own_helper", amplitude="own_helper.level()")
    (tmp_path / "own_method.py").write_text(method)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(registry.TABLE, "own", "own_method")
    yield tmp_path
    del sys.modules["own_helper"], sys.modules["own_method"]


@needs_cpu
def test_unchanged_code_is_traced_once_for_batches_of_any_length(outside, monkeypatch):
    chex.clear_trace_counter()
    method = importlib.import_module("own_method")
    counted = chex.assert_max_traces(method.METHOD.step, n=1)
    monkeypatch.setattr(method, "METHOD", Method(counted))
    for count in (2, 3, 40):
        found = dfp.solve(dfp.Problem(np.ones((count, *(1,) * 5)), 1.0, 1.0), "own", iterations=1)
        np.testing.assert_allclose(abs(found.beamformers), 0.5)


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_a_method_follows_its_helper_and_its_reloads(outside, as_on_a_gpu, monkeypatch):
    if as_on_a_gpu:
        monkeypatch.setattr(compiling, "_is_on_own_cpus", lambda: False)
    assert sent("own") == 0.5
    with compilations() as compiled:
        assert sent("own") == 0.5
    assert not compiled
    sys.modules["own_helper"].LEVEL = 0.25
    assert sent("own") == 0.25
    (outside / "own_helper.py").write_text("level = lambda: 0.75")
    importlib.reload(sys.modules["own_helper"])
    assert sent("own") == 0.75
    (outside / "own_method.py").write_text(METHOD.format(helper="math", amplitude=0.125))
    importlib.reload(sys.modules["own_method"])
    assert sent("own") == 0.125


@needs_cpu
def test_code_that_is_too_large_to_watch_is_traced_again_but_compiled_once(outside, monkeypatch):
    monkeypatch.setattr(snapshots, "_MOST_OBJECTS", 1)
    assert sent("own") == 0.5
    with compilations() as compiled:
        assert sent("own") == 0.5
    assert not compiled
    sys.modules["own_helper"].LEVEL = 0.25
    assert sent("own") == 0.25


@pytest.fixture
def run(tmp_path):
    """Prints an expression in a new process, with a copy of the package and a cache of its own."""
    shutil.copytree(ROOT / "deepfp_jax", tmp_path / "deepfp_jax")
    environment = os.environ | {"DEEPFP_CACHE": str(tmp_path / "cache")}
    del environment["JAX_COMPILATION_CACHE_DIR"]

    def run(result, first="", **more):
        command = [sys.executable, "-c", f"{PRELUDE}\n{first}\nprint(json.dumps({result}))"]
        done = subprocess.run(command, env=environment | more, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    return run


@pytest.mark.slow
def test_a_patched_process_and_a_clean_one_never_share_a_program(run):
    patch = "from deepfp_jax import updates; updates.gradient_step = lambda beams, *_: beams / 2"
    assert run("sent('fastfp')", patch) == 0.5
    assert run("sent('fastfp')") == 1
    assert run("sent('fastfp')", patch) == 0.5
    assert run("[sent('fastfp'), [x for x in events if 'compile' in x]]") == [1, []]


@pytest.mark.slow
def test_an_edit_counts_in_this_run_after_a_reload_and_in_the_next(run, tmp_path):
    own = tmp_path / "deepfp_jax" / "algorithms" / "own.py"
    own.write_text(METHOD.format(helper="math", amplitude=0.5))
    edit = f"""
import pathlib
from deepfp_jax.algorithms import own
path = pathlib.Path({str(own)!r})
path.write_text(path.read_text().replace("0.5", "0.7"))  # in the same second, at the same size
before = sent()
importlib.reload(own)
"""
    assert run("[before, sent()]", edit) == [0.5, 0.7]
    assert run("sent()") == 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("helper", "amplitude"),
    [("os; LEVEL = float(os.environ['LEVEL'])", "LEVEL"), ("helper", "helper.LEVEL")],
)
def test_a_method_in_the_package_may_depend_on_what_lies_outside(run, tmp_path, helper, amplitude):
    method = METHOD.format(helper=helper, amplitude=amplitude)
    (tmp_path / "deepfp_jax" / "algorithms" / "own.py").write_text(method)
    for level in (0.5, 0.25):
        (tmp_path / "helper.py").write_text(f"LEVEL = {level}")
        assert run("sent()", LEVEL=str(level)) == level


def test_all_shipped_code_can_be_found_on_disk_without_tracing(run):
    everything = """
from deepfp_jax import objectives
from deepfp_jax.system import watching
import deepfp_jax.solving.api, deepfp_jax.files.loading, deepfp_jax.updates
del registry.TABLE["own"]
list(map(registry.lookup, registry.TABLE)), list(map(objectives.lookup, objectives.TABLE))
"""
    assert run("watching.fingerprint([*registry.TABLE.values()])", everything)
