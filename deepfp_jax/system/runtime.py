"""Process-wide settings. Nothing here runs unless the user or the command line asks."""

import os
import platform
import re
import sys
from pathlib import Path

from deepfp_jax.errors import InputError


def use_all_cores() -> None:
    """Makes every CPU core a JAX device, so that batches are spread over all of them.

    Call it before anything computes with JAX. It also holds BLAS to one thread, whose own
    threads only slow down matrices this small.
    """
    use_cpu_devices(core_count())


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> str:
    import jax

    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        name = found[1]
    device = jax.devices()[0]
    accelerator = "" if device.platform == "cpu" else f"{device.device_kind}, "
    return f"{accelerator}{name}, {core_count()} cores, JAX {jax.__version__}"


def use_cpu_devices(count: int) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "scipy.linalg" in sys.modules:  # JAX's LAPACK is SciPy's, and it is already loaded.
        import threadpoolctl

        threadpoolctl.threadpool_limits(1, user_api="blas")
    import jax

    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        raise InputError(
            "JAX has already started; call use_all_cores() before the first computation"
        ) from None


def use_compilation_cache() -> None:
    """Keeps compiled programs on disk, unless the user has chosen a place or none is writable."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "deepfp-jax"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))


def is_main_process() -> bool:
    """Whether this process prints and writes, when several work together."""
    jax = sys.modules.get("jax")
    return jax is None or not jax.distributed.is_initialized() or jax.process_index() == 0
