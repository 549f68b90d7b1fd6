"""Local RZF: under joint transmission, each station nulls its own users on its own antennas.

Its budget goes to its streams by the root of its share of each one's gain. It needs no channel of
another station, apart from the users' receive modes. With one station per user it is `rzf`.
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method

METHOD = Method(
    step=None,
    start="rzf-local",
    single_max_gain=3e4,
    serves=(*conditions.OF_PROBLEM, conditions.JOINT),
    pads=True,
)
