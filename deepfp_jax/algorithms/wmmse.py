"""FP, also known as WMMSE: Algorithm 1 of the DeepFP paper.

    V = (eta I + L)^-1 Lambda,   eta the smallest multiplier that meets the cell's budget.

The weighted sum rate never falls. Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process., 2011.
Newton's method on one eigendecomposition per cell finds eta, in place of the usual bisection.

One user with gains 4 and 1 gets water-filling's rate, log2(4.5) + log2(1.125):

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem, "wmmse").wsr), 3)
2.34
"""

from deepfp_jax import inverses
from deepfp_jax.algorithms.base import Method
from deepfp_jax.updates import Beams, Network, Point


def step(network: Network, point: Point, memory: None) -> tuple[Beams, None]:
    return inverses.exact_update(network, point), None


METHOD = Method(step, single_max_gain=3e4)
