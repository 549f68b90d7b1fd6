"""The cores and the memory that this process may use, a container's limits included."""

import contextlib
import math
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")


def core_count() -> int:
    counts = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # "max" means no quota.
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(counts)


def free_memory() -> int:
    """The bytes that this process can still take, swap included."""
    import psutil

    held, swap = psutil.Process().memory_info(), psutil.swap_memory().free
    room = [psutil.virtual_memory().available + swap]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                room.append(int((group / name).read_text()) + swap - held.rss)
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, held.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - used)
    return max(min(room), 0)


def describe() -> str:
    import jax

    name, info = platform.processor() or platform.machine(), _PROC / "cpuinfo"
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        name = found[1]
    device = jax.devices()[0]
    accelerator = "" if device.platform == "cpu" else f"{device.device_kind}, "
    return f"{accelerator}{name}, {core_count()} cores, JAX {jax.__version__}"


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its ancestors, in cgroup v1 and v2."""
    try:
        groups, mounts = ((_PROC / "self" / name).read_text() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in groups.splitlines()):
        for fields in map(str.split, mounts.splitlines()):
            kind, options = fields[fields.index("-") + 1], fields[-1].split(",")
            v1 = kind == "cgroup" and controller in options and controller in controllers.split(",")
            if v1 or (kind == "cgroup2" and not controllers):
                # A container's mount may begin at its own group.
                root, path = Path(fields[3]), Path(group)
                below = path.relative_to(root) if path.is_relative_to(root) else Path()
                yield from (Path(fields[4]) / part for part in (below, *below.parents))
