"""Starts JAX for a command, in one process or in several that stop together."""

import contextlib
import ctypes
import dataclasses
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from typing import NoReturn

from deepfp_jax.cli import failures
from deepfp_jax.errors import InputError
from deepfp_jax.system import compile_cache, devices, peers, processes, stopping

# A failure here may be the echo of one elsewhere, whose own words are then on their way.
_SECONDS_FOR_NEWS = 0.5


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Several hosts: run the same command on each, with a shared file system."""

    coordinator: str | None = None
    """HOST:PORT on which process 0 listens."""
    processes: int = 1
    """How many processes take part."""
    process_id: int = 0
    """This one's number, from 0."""

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """Inside the block, whatever stops one process stops all. It needs no JAX."""
        if not 0 <= self.process_id < self.processes:
            raise InputError("--process-id must be from 0 to one less than --processes")
        if (self.processes > 1) != (self.coordinator is not None):
            raise InputError("several hosts need both --coordinator HOST:PORT and --processes N")
        if self.coordinator is None:
            yield
            return
        host, _, port = self.coordinator.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise InputError(f"--coordinator is {self.coordinator!r}; give HOST:PORT")
        processes.declare(self.process_id, self.processes)
        _quieten_native_code()
        with peers.together(host.strip("[]"), int(port), self.processes, self.process_id, _fail):
            yield

    @contextlib.contextmanager
    def computing(self, trains: bool = False) -> Iterator[None]:
        """Loads JAX on all local cores, and on those of the processes that have joined."""
        import jax

        if jax.config.values["jax_num_cpu_devices"] < 0:
            devices.use_all_cores()
        # The library keeps the programs of one host's CPUs by itself.
        uses_jax_cache = trains or self.coordinator or "JAX_COMPILATION_CACHE_DIR" in os.environ
        uses_jax_cache = uses_jax_cache or jax.default_backend() != "cpu"
        with compile_cache.in_use() if uses_jax_cache else contextlib.nullcontext():
            if self.coordinator is not None:
                self._connect_jax()
            yield

    def _connect_jax(self) -> None:
        import jax
        from jax.experimental import multihost_utils

        jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
        jax.distributed.initialize(
            self.coordinator,
            self.processes,
            self.process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=self.coordinator,
        )
        # The first collective connects, and gives up sooner than later ones.
        multihost_utils.sync_global_devices("connected")


def _fail(error: Exception) -> NoReturn:
    """Leaves without Python's clean-up, in which JAX would wait for the other processes."""
    time.sleep(_SECONDS_FOR_NEWS)
    if line := failures.explain(error):
        stopping.stop_now(stopping.Stop(1, f"error: {line}", f"failed: {line}"))
    report = "".join(traceback.format_exception(error)).rstrip()
    stopping.stop_now(stopping.Stop(1, report, f"failed with {type(error).__name__}; see its log"))


def _quieten_native_code() -> None:
    """Drops Gloo's greetings and XLA's crash dumps, unless XLA's log was asked for."""
    asked = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    log = os.dup(2) if asked else os.open(os.devnull, os.O_WRONLY)
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        old = getattr(sys, name)
        old.flush()
        setattr(sys, name, os.fdopen(os.dup(descriptor), "w", 1, old.encoding, old.errors))
        os.dup2(log, descriptor)
    os.close(log)
    # XLA aborts the moment that process 0 is gone. With C's `sleep` as the handler, the aborting
    # thread first waits for a few seconds, in which this process says why it stops.
    libc = ctypes.CDLL(None)
    libc.signal(signal.SIGABRT.value, libc.sleep)
