"""Builds the native kernels, once for each instruction set. All else is in pyproject.toml."""

import importlib.util
import platform
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("deepfp_jax/linalg/native")
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
BUILDS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512vl", "-mfma"]}
# The kernels use nothing of Python, so one wheel serves all its versions that have a stable ABI.
HAS_STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


def extensions() -> list[Extension]:
    """The kernels need GCC or Clang, and Python on Windows builds with neither."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None or sys.platform == "win32":
        return []
    return [
        Extension(
            f"{'.'.join(SOURCES.parts)}._{name}",
            [(SOURCES / "handlers.cc").as_posix()],
            depends=sorted(header.as_posix() for header in SOURCES.glob("*.h")),
            extra_compile_args=[*FLAGS, *flags, f"-isystem{Path(jaxlib.origin).parent}/include"],
            language="c++",
            optional=True,  # Without a compiler, the fallbacks in JAX serve.
            py_limited_api=HAS_STABLE_ABI,
        )
        for name, flags in BUILDS.items()
    ]


setup(
    ext_modules=extensions(),
    # What an earlier build left may be for another jaxlib.
    options={"build_ext": {"force": True}}
    | ({"bdist_wheel": {"py_limited_api": "cp311"}} if HAS_STABLE_ABI else {}),
)
