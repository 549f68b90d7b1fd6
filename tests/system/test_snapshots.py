"""A snapshot stops holding whenever something that a function can reach has changed."""

import math
import sys
import types

import numpy as np
import pytest

from deepfp_jax.system import snapshots, words
from deepfp_jax.system.snapshots import Snapshot

HELPER = """
SCALE = 1.0
def scaled(x, by=2, *, then=3): return SCALE * x * by * then
"""
METHOD = """
import functools, math, os, types
import numpy as np
import helper
from helper import scaled

TABLE, LIST, ARRAY = {"a": [1]}, [1], np.ones(3)
OPTIONS, UNUSED = types.SimpleNamespace(gain=1), 0
class Base:
    def size(self): return 1
class Counted:
    count = 1
class Descriptor:
    def __get__(self, *_): return Counted.count
class Rule(Base):
    __slots__ = ("slot",)
    computed = Descriptor()
    factor = 1
RULE = Rule()
RULE.slot = RULE.own = 1
def counter(count=0):
    def read(): return count
    return read
READ, BOUND = counter(), functools.partial(scaled, by=1)
@functools.cache
def cached(): return CACHED
CACHED = 1

def step():
    import late
    math.log, os.environ, helper.SCALE, late.VALUE
    return TABLE, LIST, ARRAY, OPTIONS, RULE, READ, BOUND, cached
"""
CHANGES = [
    "helper.SCALE = 2.0",
    "helper.scaled.__code__ = (lambda x, by, *, then: x).__code__",
    "helper.scaled.__defaults__ = (4,)",
    "helper.scaled.__kwdefaults__['then'] = 4",
    "del helper.SCALE",
    "sys.modules['late'].VALUE = 2",
    "del sys.modules['helper']",
    "TABLE['a'].append(2)",
    "TABLE['b'] = 1",
    "LIST[0] = 2",
    "ARRAY[1] = 2",
    "ARRAY = np.zeros(3)",
    "OPTIONS.gain = 2",
    "Rule.factor = 2",
    "Rule.size = lambda self: 2",
    "Base.size = lambda self: 2",
    "Rule.__bases__ = (type('Other', (), {'size': 2}),)",
    "Counted.count = 2",
    "RULE.slot = 2",
    "RULE.own = 2",
    "READ.__closure__[0].cell_contents = 1",
    "BOUND.keywords['by'] = 2",
    "CACHED = 2",
    "monkeypatch.setattr(math, 'log', math.log2)",
    "monkeypatch.setenv('DEEPFP_TEST_GAIN', '2')",
]


@pytest.fixture
def names(monkeypatch):
    """Those of a method that was typed into a notebook."""
    for name, code in (("helper", HELPER), ("late", "VALUE = 1")):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
        exec(code, vars(sys.modules[name]))
    exec(METHOD, found := {"sys": sys, "monkeypatch": monkeypatch})
    return found


def snapshot_of(*roots):
    snapshot = Snapshot(ignores=lambda name: False)
    snapshot.add(*roots)
    return snapshot


@pytest.mark.parametrize("has_words", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_it_sees(names, change, has_words, monkeypatch):
    if not has_words:
        monkeypatch.setattr(words, "_version_offset", lambda: None)
    snapshot, helper = snapshot_of(names["step"]), sys.modules["helper"]
    assert snapshot.holds() and snapshot.holds()  # The second time, the words alone say so.
    exec(change, names)
    assert not snapshot.holds()
    sys.modules["helper"] = helper


def test_it_holds_through_calls_and_changes_out_of_reach_and_after_a_patch_is_undone(names):
    snapshot = snapshot_of(names["step"])
    names["step"](), names["cached"](), np.zeros(1), math.sqrt(2)
    exec("UNUSED = 1; another = 2; helper.SCALE = 2.0; helper.SCALE = 1.0", names)
    assert snapshot.holds()
    assert {"helper", "late"} <= snapshot.homes


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="its dictionaries have no full version")
def test_while_nothing_is_assigned_no_dictionary_is_read(names, monkeypatch):
    snapshot = snapshot_of(names["step"])
    assert snapshot.holds()
    read, plain = [], snapshots._are_unchanged
    monkeypatch.setattr(snapshots, "_are_unchanged", lambda x: read.extend(x) or plain(x))
    assert snapshot.holds() and dict.__eq__ not in read
    exec("helper.SCALE = 2.0; helper.SCALE = 1.0", names)
    assert snapshot.holds() and dict.__eq__ in read


def test_it_never_holds_if_there_was_too_much_to_follow(monkeypatch):
    monkeypatch.setattr(snapshots, "_MOST_OBJECTS", 10)
    assert snapshot_of([[n] for n in range(3)]).holds()
    assert not snapshot_of([[n] for n in range(30)]).holds()


def test_what_cannot_be_read_never_holds():
    snapshot = Snapshot(lambda module: False)
    snapshot.add(type("Odd", (), {"dotted.name": 1, "__module__": __name__}))
    assert not snapshot.holds()
