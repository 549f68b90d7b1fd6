"""FastFP: Algorithm 2 of the DeepFP paper.

    V <- V + (Lambda - L V) / lambda, scaled down to the budget,   lambda >= lambda_max(L).

lambda is the largest eigenvalue of L, or with `bound="frobenius"` its Frobenius norm (Remark 1),
which is cheaper and slower to converge. The weighted sum rate never falls with either.
Under antenna limits the step is projected onto them exactly.
Shen et al., "Accelerating quadratic transform and WMMSE", IEEE J. Sel. Areas Commun., 2024.

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem, "fastfp").wsr), 3)
2.34
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp

from deepfp_jax import conditions, linalg
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import factorisations
from deepfp_jax.problem import amplitude


def lambda_max(network: Network, point: Point) -> PerCell:
    """The largest eigenvalue of L, (16)."""
    matrix = inverses.smaller_gram(updates.compact_l_factor(network, point))
    return updates.shifted(network, point, factorisations.largest_eigenvalue(matrix))


def frobenius_norm(network: Network, point: Point) -> PerCell:
    """The Frobenius norm of L, which bounds its largest eigenvalue (the paper's Remark 1)."""
    matrix = inverses.smaller_gram(updates.compact_l_factor(network, point))
    return updates.shifted(network, point, amplitude(linalg.energy(matrix, (-2, -1)), jnp))


def step(
    network: Network,
    point: Point,
    memory: None,
    bound: Callable[[Network, Point], PerCell] = lambda_max,
) -> tuple[Beams, None]:
    """One iteration: V + (Lambda - L V) / lambda within the budget, with lambda from `bound`."""
    size = linalg.reciprocal(bound(network, point))[:, None]
    direction = updates.ascent_direction(network, point)
    return updates.gradient_step(point.beams, direction, size, network.antenna_power), None


METHOD = Method(
    step,
    serves=(*conditions.ALL, conditions.MAX_STREAMS, conditions.LINKS, conditions.UPLINK),
    pads=True,
)
BOUNDS = {
    "eigenvalue": METHOD,
    "frobenius": Method(partial(step, bound=frobenius_norm), serves=METHOD.serves, pads=True),
}
