"""When single precision does not hold: at very high and very low SNR."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp

from deepfp_jax import linalg
from deepfp_jax.core.updates import Beams
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value

# Below this peak SNR, products of gains underflow in single precision.
SINGLE_MIN_GAIN = 1e-6
# With a peak this far over the limit, rounding cost UMa validation drops under 0.05% of their rate.
_MOST_PEAK_OVER_LIMIT = 30


@by_value
def judged(single_max_gain: float, solver: Solver) -> Solver:
    """The outcome then says whether the network's SNR is out of its precision's range."""

    def solve(task: Task, beams: Beams) -> Outcome:
        found, network = solver(task, beams), task.network
        gains = linalg.energy(network.channels, -1)
        if network.csi_error is not None and network.clusters is None:
            gains /= 1 + network.csi_error[..., None]  # This noise rises with the link's signal.
        gain = judged_gain(gains.max((-2, -1)), network.whole is not None, jnp)
        is_out = gain.dtype == jnp.float32 and needs_double(single_max_gain, gain)
        broken = found.broken | ~jnp.isfinite(gain)  # Overflow can also end in finite zeros.
        return found._replace(needs_double=found.needs_double | is_out, broken=broken)

    return solve


def judged_gain(gains: Any, drops_links: bool, xp: ModuleType) -> Any:
    """Of the peak SNRs `[..., cell, receiver]`, the one by which the precision is chosen.

    It is the highest. Dropping links costs far more rate than rounding at a few strong users does,
    so then it is the users' mean, unless one is far above that.
    """
    peak = gains.max((-2, -1))
    if not drops_links:
        return peak
    mean = gains.sum((-2, -1)) / xp.maximum((gains > 0).sum((-2, -1)), 1).astype(gains.dtype)
    return xp.maximum(mean, peak / _MOST_PEAK_OVER_LIMIT)


def needs_double(single_max_gain: float, peak_gain: Any) -> Any:
    """`peak_gain` is the highest SNR that any base station can give any receive antenna."""
    return (peak_gain > single_max_gain) | ((peak_gain > 0) & (peak_gain < SINGLE_MIN_GAIN))
