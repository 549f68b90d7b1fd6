"""Problems and helpers that several test files use."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="no ../shared beside the checkout")

# Flags of a network and a model that train in moments.
TINY_NETWORK = ("--cells", 2, "--users", 2, "--tx-antennas", 4, "--rx-antennas", 1)
TINY_RUN = (*TINY_NETWORK, "--layers", 2, "--hidden", 4, "--batch-size", 2, "--labels", 4)


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def channels(seed=0, batch=(), cells=2, users=2, rx=2, tx=4):
    """Rayleigh channels whose serving links are 10 dB above the others."""
    gain = np.where(np.eye(cells), 1, 0.3)[:, None, :, None, None]
    return normal(seed, *batch, cells, users, cells, rx, tx) * gain


def cell_power(beamformers):
    return (abs(np.asarray(beamformers, complex)) ** 2).sum((-3, -2, -1))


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
