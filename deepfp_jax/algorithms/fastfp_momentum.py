"""FastFP with Nesterov's extrapolation.

After t steps, a whole FastFP step is taken from V + max(t - 1, 0) / (t + 2) (V - V_previous).
The rate may fall. Shen et al., "Accelerating quadratic transform and WMMSE", 2024.
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax import conditions
from deepfp_jax.algorithms import fastfp
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point

Memory = tuple[Beams, Array]


def init(network: Network, point: Point) -> Memory:
    return point.beams, jnp.zeros((), network.weights.dtype)


def extrapolate(beams: Beams, previous: Beams, taken: Array) -> Beams:
    """Nesterov's point after t = `taken` steps: V + max(t - 1, 0) / (t + 2) (V - V_previous)."""
    return beams + jnp.maximum(taken - 1, 0) / (taken + 2) * (beams - previous)


def step(network: Network, point: Point, memory: Memory) -> tuple[Beams, Memory]:
    previous, taken = memory
    ahead = extrapolate(point.beams, previous, taken)
    beams, _ = fastfp.step(network, updates.receive(network, ahead), None)
    return beams, (point.beams, taken + 1)


METHOD = Method(
    step,
    init,
    serves=(*conditions.OF_PROBLEM, conditions.MAX_STREAMS, conditions.UPLINK),
    pads=True,
)
