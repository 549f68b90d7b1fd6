import os

import psutil
import pytest

from deepfp_jax.system import machine
from tests.support import needs_linux

pytestmark = needs_linux
V2 = ("0::/pod/box", "/", "cgroup2 cgroup2 rw")
V1 = ("4:cpu,cpuacct,memory:/pod/box", "/", "cgroup cgroup rw,cpu,cpuacct,memory")
V1_INSIDE = (V1[0], "/pod/box", V1[2])


@pytest.fixture
def container(tmp_path, monkeypatch):
    def make(group, root, mount, files):
        files = {f"groups/{name}": text for name, text in files.items()} | {
            "self/cgroup": f"{group}\n",
            "self/mountinfo": f"30 25 0:26 {root} {tmp_path}/groups rw shared:4 - {mount}\n",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    return make


@pytest.mark.parametrize(
    ("kind", "files", "cores"),
    [
        (V2, {"pod/box/cpu.max": "max 100000\n"}, 64),
        (V2, {"pod/box/cpu.max": "50000 100000\n"}, 1),
        (V2, {"pod/box/cpu.max": "800000 100000\n", "pod/cpu.max": "250000 100000\n"}, 3),
        (V2, {"cpu.max": "9900000 100000\n"}, 64),
        (V1, {"pod/cpu.cfs_quota_us": "-1\n", "pod/cpu.cfs_period_us": "100000\n"}, 64),
        (V1, {"pod/cpu.cfs_quota_us": "400000\n", "pod/cpu.cfs_period_us": "100000\n"}, 4),
        (V1_INSIDE, {"cpu.cfs_quota_us": "100000\n", "cpu.cfs_period_us": "50000\n"}, 2),
    ],
)
def test_cores_respect_the_tightest_quota(container, kind, files, cores):
    container(*kind, files)
    assert machine.core_count() == cores


@pytest.mark.parametrize(("kind", "name"), [(V2, "memory.max"), (V1, "memory.limit_in_bytes")])
def test_free_memory_respects_the_containers_limit(container, kind, name):
    container(*kind, {f"pod/{name}": "1000\n"})
    assert machine.free_memory() <= psutil.swap_memory().total
