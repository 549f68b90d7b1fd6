"""Finds the build of the kernels that suits this processor, and tries it before trusting it."""

import concurrent.futures
import ctypes
import functools
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.errors import require_choice, warn
from deepfp_jax.linalg.settings import full_precision

VARIABLE = "DEEPFP_KERNELS"
BUILDS = ("portable", "avx2", "avx512")  # from the narrowest
_OF_ALGEBRA = ("contract", "divide", "gram", "indexed", "inner", "root")
_HANDLERS = (*_OF_ALGEBRA, "block", "compare", "mix", "observe", "receive")
_FOLDER = Path(__file__).parent
# An isolated build would take the same old FFI headers again, which XLA accepts for 12 months.
_REBUILD = (
    "install deepfp-jax again, against this jaxlib: `pip install -U setuptools`, and in its "
    "checkout `pip install --no-build-isolation --no-deps --force-reinstall .`"
)


class Choice(NamedTuple):
    build: str | None  # None for the fallbacks
    reason: str = ""


def file_of(build: str) -> Path | None:
    files = (_FOLDER / f"_{build}{suffix}" for suffix in EXTENSION_SUFFIXES)
    return next((file for file in files if file.exists()), None)


def target(build: str, handler: str) -> str:
    return f"deepfp_{handler}_{build}"


def usable_builds() -> list[str]:
    """Those that are installed, and that this processor can run."""
    if (portable := file_of("portable")) is None:
        return []
    level = ctypes.CDLL(str(portable)).deepfp_vector_level()
    return [build for build in BUILDS[: level + 1] if file_of(build)]


@functools.cache
def register(build: str) -> None:
    jax.devices("cpu")  # A handler that XLA rejects must fail here, and not JAX's own start.
    library = ctypes.CDLL(str(file_of(build)))
    for handler in _HANDLERS:
        capsule = jax.ffi.pycapsule(getattr(library, f"deepfp_{handler}"))
        jax.ffi.register_ffi_target(target(build, handler), capsule, platform="cpu")


@functools.cache
def registered() -> Choice:
    """The widest build that loads. That is enough to run a program that was compiled before."""
    widest = require_choice(VARIABLE, os.environ.get(VARIABLE) or BUILDS[-1], ("off", *BUILDS))
    if widest == "off":
        return Choice(None, f"{VARIABLE}=off")
    try:
        builds = [b for b in usable_builds() if BUILDS.index(b) <= BUILDS.index(widest)]
        if not builds:
            cure = "install deepfp-jax again with a C++17 compiler at hand"
            if sys.platform == "win32":
                cure = "use WSL, since they do not build on Windows"
            return Choice(None, f"no kernels were built; for speed, {cure}")
        register(builds[-1])
    except (OSError, AttributeError, RuntimeError) as error:
        return _failed(error)
    return Choice(builds[-1])


@functools.cache
def trusted() -> Choice:
    """A build for another jaxlib can register, and then fail when it is called."""
    choice = registered()
    if choice.build is not None:
        # A new thread is outside whatever JAX is tracing or lowering on this one.
        with concurrent.futures.ThreadPoolExecutor(1) as apart:
            if error := apart.submit(_try, choice.build).exception():
                return _failed(error)
    return choice


def lq(x: np.ndarray, lower: np.ndarray, basis: np.ndarray) -> bool:
    """Runs `lq.h` on contiguous NumPy arrays. False if there are no kernels."""
    if (build := registered().build) is None:
        return False
    rows, columns = x.shape[-2:]
    arrays = [ctypes.byref(ctypes.c_char.from_buffer(each.data)) for each in (x, lower, basis)]
    if not _lq(build)(x.itemsize == 16, x.size // (rows * columns), rows, columns, *arrays):
        raise MemoryError
    return True


@functools.cache
def _lq(build: str) -> Any:
    function = ctypes.CDLL(str(file_of(build))).deepfp_lq
    function.argtypes = [ctypes.c_bool, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 3]
    function.restype = ctypes.c_bool
    return function


def describe() -> str:
    if (backend := jax.default_backend()) != "cpu":
        return f"JAX fallbacks (on {backend})"
    build, reason = trusted()
    return f"native kernels ({build})" if build else f"JAX fallbacks ({reason})"


@full_precision
def _try(build: str) -> None:
    x = jax.device_put(np.ones((1, 3), np.complex64), jax.local_devices(backend="cpu")[0])
    square, real = (jax.ShapeDtypeStruct((1, 1), kind) for kind in (np.complex64, np.float32))
    root = jax.ffi.ffi_call(target(build, "root"), (square, square, real))
    if (found := np.asarray(root(x, may_share=False)[0]).item()) != 2:
        raise ArithmeticError(f"the root of 4 came out as {found}")


def _failed(error: BaseException) -> Choice:
    cause = (str(error) or type(error).__name__).splitlines()[0]
    reason = f"the kernels failed: {cause}; {_REBUILD}. {VARIABLE}=off silences this"
    warn(f"using the slower JAX fallbacks, since {reason}")
    return Choice(None, reason)
