"""Compiled programs outlive the process, and a cache can do no harm."""

import json
import os
import subprocess
import sys

import pytest

from deepfp_jax.system import compile_cache, program_store
from tests.support import ROOT, needs_linux

SCRIPT = """
import json, sys, jax, numpy as np
before = dict(jax.config.values)
import deepfp_jax as dfp
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
h = np.exp(1j * np.arange(16.0) ** 2).reshape(2, 1, 2, 1, 4)
# The second needs LAPACK in every step.
rates = [dfp.solve(dfp.Problem(h, 9.0, 1.0), m).wsr.item() for m in sys.argv[1:]]
heavy = [name for name in ("flax", "optax", "orbax", "chex") if name in sys.modules]
compiled = sum("backend_compile" in event for event in events)
print(json.dumps([rates, compiled, heavy, before == jax.config.values]))
"""


def script(cache, *methods):
    environment = os.environ | {"DEEPFP_CACHE": str(cache)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-c", SCRIPT, *methods]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE)


def outcome(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.slow
def test_a_later_run_neither_traces_nor_compiles_even_after_a_race(tmp_path):
    methods = ("deepfp-plus", "fastfp")
    first, second = map(outcome, [script(tmp_path, *methods) for _ in range(2)])
    assert first[0] == second[0]
    assert first[2:] == [["flax"], True]
    assert len(list((tmp_path / "programs").iterdir())) == 2
    assert outcome(script(tmp_path, *methods)) == [first[0], 0, [], True]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DEEPFP_CACHE", str(tmp_path / "cache"))
    program_store.write("a", b"program")
    assert program_store.read("a") == b"program"
    return tmp_path / "cache" / "programs"


@pytest.mark.parametrize("damage", [lambda x: x[:-1], lambda x: b"", lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_ignored_and_replaced(folder, damage):
    entry = folder / "a-cache"
    entry.write_bytes(damage(entry.read_bytes()))
    assert program_store.read("a") is None
    program_store.write("a", b"program")
    assert program_store.read("a") == b"program"


def test_an_entry_under_another_name_is_ignored(folder):
    (folder / "a-cache").rename(folder / "b-cache")
    assert program_store.read("b") is None


@needs_linux
def test_it_is_private_and_reads_nothing_that_others_could_have_written(folder, monkeypatch):
    entry = folder / "a-cache"
    assert [path.stat().st_mode & 0o077 for path in (folder.parent, folder, entry)] == [0, 0, 0]
    for path, mode in ((entry, 0o600), (folder, 0o700)):
        path.chmod(mode | 0o020)
        assert program_store.read("a") is None
        path.chmod(mode)
    monkeypatch.setattr(os, "getuid", lambda: entry.stat().st_uid + 1)
    assert program_store.read("a") is None


def test_it_drops_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(compile_cache, "MAX_BYTES", 100)
    program_store.write("b", b"program")
    for age, name in enumerate("ab"):
        os.utime(folder / f"{name}-cache", (age, age))
    program_store.read("a")
    program_store.write("c", b"program")
    assert sorted(path.name for path in folder.iterdir()) == ["a-cache", "c-cache"]


def test_off_or_unwritable_it_keeps_nothing_and_fails_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for value in ("off", str(tmp_path / "file" / "below")):
        monkeypatch.setenv("DEEPFP_CACHE", value)
        program_store.write("a", b"program")
        assert program_store.read("a") is None
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_key_follows_the_program_and_the_machine(monkeypatch):
    keys = {program_store.key("plan"), program_store.key("other plan")}
    monkeypatch.setattr(program_store, "_surroundings", lambda: ["another CPU"])
    assert len(keys | {program_store.key("plan")}) == 3
