"""Problems and helpers that several test files use."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="no ../shared beside the checkout")
ON_CPU = jax.default_backend() == "cpu"
needs_cpu = pytest.mark.skipif(not ON_CPU, reason="tests what only the CPU backend does")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc or sets ulimit")

# Flags of a network and a model that train in moments.
TINY_NETWORK = ("--cells", 2, "--users", 2, "--tx-antennas", 4, "--rx-antennas", 1)
TINY_RUN = (*TINY_NETWORK, "--layers", 2, "--hidden", 4, "--batch-size", 2, "--labels", 4)


def slow_except(values, *quick):
    """Parameters of a test, of which `make test` runs only the `quick` ones."""
    return [pytest.param(x, marks=() if x in quick else pytest.mark.slow) for x in values]


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def channels(seed=0, batch=(), cells=2, users=2, rx=2, tx=4):
    """Rayleigh channels whose serving links are 10 dB above the others."""
    gain = np.where(np.eye(cells), 1, 0.3)[:, None, :, None, None]
    return normal(seed, *batch, cells, users, cells, rx, tx) * gain


def cell_power(beamformers):
    return (abs(np.asarray(beamformers, complex)) ** 2).sum((-3, -2, -1))


def assert_same(found, wanted):
    """Bit for bit on a CPU. A GPU's rounding depends on the length of the chunk."""
    rounding = 0 if ON_CPU else 3e-5
    np.testing.assert_allclose(1.0 * found, 1.0 * wanted, rtol=rounding, atol=rounding)


def assert_within_budgets(problem, beamformers):
    per_antenna = (abs(np.asarray(beamformers, complex)) ** 2).sum((-3, -1))
    assert (per_antenna.sum(-1) <= problem.power * (1 + 1e-4)).all()
    if problem.antenna_power is not None:
        assert (per_antenna <= problem.antenna_power * (1 + 1e-4)).all()


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for every program compiled inside the block."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


PATIENCE = 240


@contextlib.contextmanager
def deepfp(*arguments, limits="", **environment):
    """Yields the running command, with its output in pipes. `limits` are flags of `ulimit`."""
    command = [sys.executable, "-m", "deepfp_jax", *map(str, arguments)]
    if limits:
        command = ["bash", "-c", f'ulimit {limits}; exec "$@"', "-", *command]
    inherited = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    merged = {k: str(v) for k, v in (inherited | environment).items() if v is not None}
    # A test run in the background hands down an ignored Ctrl-C; a handled one is reset by exec.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        command, env=merged, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def two_processes(*arguments, each=((), ())):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = ("--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2)
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                deepfp(*arguments, *flags, "--process-id", number, *own, JAX_NUM_CPU_DEVICES=1)
            )
            for number, own in enumerate(each)
        ]


def ending(process):
    """The exit status, standard output, and the lines of standard error."""
    out, err = process.communicate(timeout=PATIENCE)
    return process.returncode, out, err.splitlines()


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, ending(process)
        assert time.monotonic() < deadline
        time.sleep(0.01)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
