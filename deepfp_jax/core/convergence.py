"""Estimates from the last step how much further steps would gain.

At high SNR a step is small even far from the optimum: a stream's amplitude moves by only 1 / (1 +
SINR) of the mismatch between the benefit and the cost of its power. Multiplying the move by I +
Gamma gives that mismatch back.
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.conditions import subbands
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.objectives.feedback import Reading
from deepfp_jax.objectives.logs import log


def reading(network: Network, point: Point, previous: Beams) -> Reading:
    """Each user's rate, SINR and last change of amplitude, which the weight updates need."""
    sinr = point.sinr
    growth = jnp.diagonal(_mismatch(network, point, previous).real, axis1=-2, axis2=-1)
    by_stream = (sinr, sinr / (1 + sinr), sinr / (1 + sinr) ** 2, growth)
    means = (subbands.mean(x.sum(-1), network.shares) for x in by_stream)
    return Reading(updates.user_rates(network, point), *means)


def drift(network: Network, point: Point, before: Point) -> Array:
    """How much each user's share of L has grown at a fixed weight, as a logarithm."""
    new, old = (
        subbands.mean(linalg.energy(x.combiners, updates.PER_USER), network.shares)
        for x in (point, before)
    )
    return log(new) - log(old)


def remaining_gain(
    network: Network, point: Point, previous: Beams, gained: Array, steps: Array
) -> Array:
    """An estimate of the weighted sum rate that more steps would add. It is not a bound.

    It is the larger of two estimates. One is the gain of the last iteration, times the number of
    iterations so far, which is exact for an error that falls like 1 / steps. The other is the gain
    of a Newton step on each user's power, which matters at high SNR.
    """
    squared = linalg.energy(_mismatch(network, point, previous), updates.PER_USER)
    benefit = (point.sinr / (1 + point.sinr)).sum(-1)
    newton = squared * linalg.reciprocal(2 * benefit + jnp.sqrt(squared))
    return jnp.maximum(steps * abs(gained), (network.weights * newton).sum() / jnp.log(2.0))


def _mismatch(network: Network, point: Point, previous: Beams) -> Array:
    """(I + Gamma) Y^H H (V - V_previous), `[cell, receiver, stream, stream]`."""
    move = subbands.repeated(point.beams - previous, network.shares)
    heard = linalg.matmul(point.combiners, linalg.times_adjoint(network.serving, move))
    return linalg.matmul(point.root, heard)
