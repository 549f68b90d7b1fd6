"""Interleaved timing, so that a machine's slow moments hit all contenders alike."""

import time
from collections.abc import Callable, Mapping

import jax
import numpy as np

# Long enough for threads to spread over the cores again after a single-threaded contender.
_SECONDS_PER_TURN = 0.4


def seconds(call: Callable[[], object]) -> float:
    begin = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - begin


def race(
    contenders: Mapping[str, Callable[[], object]], rounds: int, compiled: bool = False
) -> dict[str, float]:
    """The median seconds of each. Unless `compiled`, every one runs once beforehand."""
    for call in () if compiled else contenders.values():
        seconds(call)
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            turn = [seconds(call)]
            # Several processes must all make the same number of calls.
            while sum(turn) < _SECONDS_PER_TURN and jax.process_count() == 1:
                turn.append(seconds(call))
            times[name].append(float(np.median(turn)))
    return {name: float(np.median(values)) for name, values in times.items()}
