"""Regularised zero forcing within each cell: V = E^H (E E^H + alpha I)^-1, streams at equal power.

E is as in `zf`, each row divided by its user's noise amplitude, and alpha = streams served / power.
With d = N_r and equal noise this is Sionna's `rzf_precoding_matrix` at
alpha = streams * noise / power. Under joint transmission it is centralised: see `joint_starts`.
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method

METHOD = Method(
    step=None,
    start="rzf",
    single_max_gain=3e4,
    serves=(*conditions.OF_PROBLEM, conditions.JOINT),
    pads=True,
)
