"""Whether the RZF start is so near an optimum that the layers would gain next to nothing.

In one cell of one-antenna users, the optimal beams are those of RZF with a weight for each user
(Björnson, Bengtsson and Ottersten, IEEE Signal Process. Mag., 2014). The weights follow the powers.
So if no user wants more or less power, and none is worth dropping, RZF is that optimum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.core.updates import Network, Point
from deepfp_jax.inputs.fields import REQUIRED
from deepfp_jax.linalg import energy, log1p, reciprocal
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem

# From validation draws of `benchmarks.settled`. Dropping a user is judged only roughly.
_CLEARLY_WORTH_KEEPING = 0.8
# The layers' estimate is mostly far above the true gain. This one is not, so it counts for more.
_CAUTION = 4


def can_be_judged(problem: Problem, objective: Objective) -> bool:
    cells, _, rx, _ = problem.sizes
    is_plain = problem.fields.keys() == set(REQUIRED) and problem.subcarriers == 1
    return is_plain and cells == rx == 1 and objective.has_fixed_weights


def remaining(network: Network, point: Point) -> Array:
    """An estimate of the share of the sum rate that is to gain, or 1 if a user may be dropped."""
    weight, sinr, beams = network.weights[0], point.sinr.ravel(), point.beams[0, :, 0]
    power, noise = energy(beams, -1), energy(point.combiners, -1).ravel()
    coupling = linalg.abs2(point.interference[0, :, 0])  # from the column's beam, over the noise
    reliability, earned = sinr / (1 + sinr), weight * log1p(sinr)
    # The slopes of a user's own rate, and of what it takes from others, in its log power.
    benefit, price = weight * reliability, weight * noise
    cost = price.sum() * power + (price[:, None] * coupling).sum(0)
    by_power = (benefit - cost) ** 2 * reciprocal(2 * benefit * reliability)  # Newton's estimate

    # Without a user, the others need no null for it, do not hear it, and share its power.
    overlap = linalg.abs2(linalg.row_gram(beams)) * reciprocal(power[:, None] * power)
    overlap = jnp.where(np.eye(len(beams), dtype=bool), 0, jnp.minimum(overlap, 1 - 1e-4))
    relief = (weight[:, None] * log1p((coupling + overlap) / (1 - overlap))).sum(0)
    relief -= (benefit.sum() - benefit) * log1p(-jnp.minimum(power, 0.7))
    is_kept = (relief <= _CLEARLY_WORTH_KEEPING * earned).all()
    return jnp.where(is_kept, _CAUTION * by_power.sum() * reciprocal(earned.sum()), 1)
