"""Turns a function into a program for the host to call: from the cache on disk, or compiled."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.stages import Lowered, Wrapped

from deepfp_jax.linalg.native import library
from deepfp_jax.system import machine, program_store, watching

# They halve the time to compile, and cost the programs a few percent at most.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# XLA would use half of an AVX-512 vector, and keep buffers apart that could share the cache.
_LEAN = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # With fewer copies in a loop, too few operations are ready at once to wake another thread.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# Handing half of a short loop to another thread costs more than the loop.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_UNSPLIT_UP_TO = 5 * 2**16  # channel entries
# On tiny matrices, a call to XLA's library costs more than XLA's own loop. Layers gain by it.
_OWN_LOOPS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OWN_LOOPS_UP_TO = 2**8
# Whoever drops links solves slot after slot, and gains about 6% for a longer first call.
_THOROUGH = {"xla_cpu_use_fusion_emitters": True}
_unknown: set[str] = set()  # options that this XLA has refused
_CALLS_LAPACK, _CALLS_NO_LAPACK = b"L", b"-"
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Jitted:
    """Where JAX keeps the program: on GPUs, on several hosts, and while debugging."""

    def __init__(self, function: Wrapped) -> None:
        self.function = function

    def start(self, *arguments: Any) -> Iterator[np.ndarray]:
        """Starts the work. Each result is waited for and fetched when it is asked for."""
        return map(np.asarray, self.function(*arguments))

    def bytes_needed(self, *arguments: Any) -> int:
        """On each device, beside the arguments, by the compiler's own plan."""
        return _bytes(self.function.lower(*arguments).compile().memory_analysis())

    def clear_cache(self) -> None:
        self.function.clear_cache()  # type: ignore[attr-defined]


class Loaded:
    """XLA's own executable, which needs no tracing. All its results are split by problem."""

    def __init__(self, executable: Any, name: str) -> None:
        self.executable, self.name = executable, name

    def start(self, *arguments: Any) -> Iterator[np.ndarray]:
        running = self.executable.execute_sharded(jax.tree_util.tree_leaves(arguments))
        return map(_joined, running.disassemble_into_single_device_arrays())

    def bytes_needed(self, *arguments: Any) -> int:
        return _bytes(self.executable.get_compiled_memory_stats())

    def clear_cache(self) -> None:
        """It is freed with its last reference."""


Program = Jitted | Loaded


def loads_programs() -> bool:
    is_debugging = jax.config.jax_disable_jit or jax.debug_nans.value or jax.debug_infs.value  # type: ignore[attr-defined]
    return not is_debugging and _is_on_own_cpus()


@functools.cache
def _is_on_own_cpus() -> bool:
    return jax.default_backend() == "cpu" and jax.process_count() == 1


def load(
    jitted: Wrapped,
    function: Any,
    arguments: tuple,
    mesh: Mesh,
    tuning: dict[str, Any],
    outdated: object,
    form: object = None,
) -> Loaded:
    """The program of `jitted`, which maps `function` and keeps its unused arguments.

    While the code is that of the package's files, those and the function's `repr` name the program,
    and nothing is traced. Otherwise the traced program names itself, and may be the `outdated` one.
    `form` is whatever else shapes the program.
    """
    devices = list(mesh.devices.flat)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = [form, str(structure), *((x.shape, x.dtype.name) for x in leaves)]
    key = functools.partial(program_store.key, shapes, [d.id for d in devices], _settings())

    def by_files() -> str | None:
        code = watching.fingerprint(modules := getattr(function, "modules", ()))
        return code and key(code, modules, _ADDRESS.sub("", repr(function)))

    if (name := by_files()) and (found := _read(name, devices)):
        return found
    with _embedding_constants():
        lowered = jitted.lower(*arguments)
    jitted.clear_cache()  # type: ignore[attr-defined]
    text = lowered.as_text()
    if "python_cpu_callback" in text:  # It points to a function in this process.
        return Loaded(_compile(lowered, tuning).runtime_executable(), "")
    if not name or name != by_files():  # Tracing imports more code.
        name = key(text)
        if isinstance(outdated, Loaded) and outdated.name == name:
            return outdated
        if found := _read(name, devices):
            return found
    executable = _compile(lowered, tuning).runtime_executable()
    # What came from JAX's own cache would be written without its machine code.
    if program_store.is_on() and not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        content = devices[0].client.serialize_executable(executable)
        mark = _CALLS_LAPACK if b"lapack_" in content else _CALLS_NO_LAPACK
        program_store.write(name, mark + content)
    return Loaded(executable, name)


def _embedding_constants() -> contextlib.AbstractContextManager:
    """From 0.12 on, JAX would make large constants arguments, which a stored program lacks."""
    try:
        from jax._src.config import embedded_constants_max_bytes
    except ImportError:  # It is not public, and may change.
        return contextlib.nullcontext()
    return embedded_constants_max_bytes(2**31 - 1)


def _read(name: str, devices: list) -> Loaded | None:
    if content := program_store.read(name):
        if content[:1] == _CALLS_LAPACK:
            _prepare_lapack()
        with contextlib.suppress(RuntimeError):  # XLA has the last word on an entry.
            return Loaded(devices[0].client.deserialize_executable(content[1:], devices), name)
    return None


def tuning_for(function: object, entries: int, devices: int) -> dict[str, Any]:
    """XLA's options for this function of problems with so many channel entries."""
    splits = devices == 1 and entries > _UNSPLIT_UP_TO
    plan: Any = getattr(function, "plan", None)
    is_tiny = entries <= _OWN_LOOPS_UP_TO and plan and plan.recipe.architecture is None
    thorough = _THOROUGH if getattr(plan or function, "links", None) else {}
    return ({} if splits else _UNSPLIT) | (_OWN_LOOPS if is_tiny else {}) | thorough


def _compile(lowered: Lowered, tuning: dict[str, Any]) -> jax.stages.Compiled:
    """Options come and go with XLA's versions, and the user's own flags come first."""
    flags = os.environ.get("XLA_FLAGS", "")
    parts = {"xla_cpu_parallel_codegen_split_count": machine.core_count()}  # Each has a fixed cost.
    options: dict[str, Any] = _QUICK | _LEAN | parts | tuning
    options = {name: x for name, x in options.items() if name not in flags and name not in _unknown}
    while True:
        try:
            return lowered.compile(options)
        except (RuntimeError, ValueError) as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            _unknown.add(unknown[0])
            del options[unknown[0]]


def _settings() -> object:
    """Whatever else changes what is traced or compiled."""
    config = {n: x for n, x in jax.config.values.items() if "cache" not in n and "log" not in n}
    return sorted(config.items()), os.environ.get("XLA_FLAGS"), library.registered().build


@functools.cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call. A loaded program would crash without that."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _joined(shards: Sequence[Array]) -> np.ndarray:
    return np.asarray(shards[0]) if len(shards) == 1 else np.concatenate(shards)


def _bytes(plan: Any) -> int:
    return plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0
