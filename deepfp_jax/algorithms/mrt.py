"""Maximum-ratio transmission: each user's strongest right singular vectors, at equal power.

It ignores interference and weights. It is also the matched start of the iterative methods.

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.ones((1, 1, 1, 1, 3)), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem, "mrt").wsr), 3)  # log2(1 + 3)
2.0
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method

METHOD = Method(
    step=None,
    start="matched",
    serves=(*conditions.OF_PROBLEM, conditions.JOINT, conditions.UPLINK),
    pads=True,
)
