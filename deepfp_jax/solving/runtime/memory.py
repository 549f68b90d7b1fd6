"""Refuses work that cannot fit in memory, before it starts."""

import gc
import math

import jax
from jax.sharding import Mesh

from deepfp_jax.errors import InputError
from deepfp_jax.problem import Sizes
from deepfp_jax.system import machine

# Below this, asking the system and the compiler costs more than the check is worth.
_WORTH_CHECKING = 2**24
# With this many times `least_bytes` free, the compiler is not asked.
_AMPLE = 64
_CURE = "use fewer users or streams, split the network, or give the process more memory"


def least_bytes(
    sizes: Sizes,
    streams: int,
    double: bool,
    stream_squares: float = 0,
    links: int | None = None,
    kept_steps: int = 0,
) -> int:
    """A lower bound: the channels, and two copies of each stream at each antenna that hears it.

    A backward pass keeps one more copy for each step.
    """
    cells, users, rx, tx = sizes
    every_link = cells * users * (links or cells)
    complex_numbers = every_link * rx * (tx + (2 + kept_steps) * users * streams)
    real_numbers = 2 * complex_numbers + stream_squares * every_link * users * streams**2
    return int(real_numbers) * (8 if double else 4)


def surely_fits(least: int) -> bool:
    return least <= _WORTH_CHECKING or least * _AMPLE < free_bytes()


def release(least: float = math.inf) -> None:
    """jaxlib keeps the arrays that it was given until Python's next collection, however small."""
    if least > _WORTH_CHECKING:
        gc.collect(0)


def free_bytes() -> float:
    """CPU devices share this; a GPU has it to itself."""
    release()
    if jax.default_backend() == "cpu":
        return machine.free_memory()
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    return min(s.get("bytes_limit", math.inf) - s.get("bytes_in_use", 0) for s in stats)


def on_all_devices(mesh: Mesh, each: int) -> int:
    """What a call needs of `free_bytes`, from what it needs on each device."""
    return each * (len(mesh.local_devices) if jax.default_backend() == "cpu" else 1)


def require(needed: int, what: str, cure: str = _CURE) -> None:
    if needed > _WORTH_CHECKING and needed > (free := free_bytes()):
        raise InputError(
            f"{what} needs at least {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is "
            f"free; {cure}"
        )
