"""This process's place among those that work together, and the sharing of work between them."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_declared: tuple[int, int] | None = None


def declare(index: int, count: int) -> None:
    """Makes the place known before JAX has loaded."""
    global _declared
    _declared = (index, count)


def place() -> tuple[int, int]:
    """This process's number, and how many there are."""
    if _declared:
        return _declared
    distributed = getattr(sys.modules.get("jax"), "distributed", None)
    if distributed and distributed.is_initialized():
        return sys.modules["jax"].process_index(), sys.modules["jax"].process_count()
    return 0, 1


def is_main_process() -> bool:
    """Whether this process prints and writes."""
    return place()[0] == 0


def share_of(total: int) -> range:
    """This process's run of `total` items. The last processes' may be short or empty."""
    index, count = place()
    size = -(-total // count)
    return range(total)[index * size : (index + 1) * size]


def gather(rows: "np.ndarray", total: int) -> "np.ndarray":
    """All `total` rows, from each process's rows for its `share_of(total)`."""
    count = place()[1]
    if count == 1:
        return rows
    import numpy as np
    from jax.experimental import multihost_utils

    padded = np.zeros((-(-total // count), *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    # As bytes, since JAX would round double precision to single.
    everything = multihost_utils.process_allgather(padded.reshape(-1).view(np.uint8))
    return everything.reshape(-1).view(rows.dtype).reshape(-1, *rows.shape[1:])[:total]
