"""`duality`: beams from the dual uplink, with Newton's method on its Lagrange multipliers.

For users with one antenna, these problems are convex, and the answer is their global optimum:

    max-min:    maximise min R / w     subject to the floors and all power limits;
    min-power:  minimise sum |V|^2     subject to the same.

Their optimal beams are the MMSE filters of an uplink whose powers are the multipliers of the SINR
targets, and whose noise is the multipliers of the power limits. Wiesel, Eldar and Shamai, IEEE
Trans. Signal Process., 2006; Yu and Lan, the same journal, 2007; Dahrouj and Yu, IEEE Trans.
Wireless Commun., 2010. They iterate on one kind of multiplier inside a search for the other. Here
one interior-point step moves both, and about ten steps close the duality gap. `proofs.py`
then checks the answer against a bound.

The same steps serve the other objectives and subbands. Users with several antennas alternate with
their MMSE receivers. In all those cases the answer is a local optimum.

Two users with gains 4 and 1 on orthogonal channels need 3/4 + 3 for 2 bit/s/Hz each:

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 2, 1, 1, 2), power=10.0, noise=1.0)
>>> found = dfp.solve(problem, "duality", objective="min-power", min_rate=2)
>>> round(float((abs(found.beamformers) ** 2).sum()), 2)
3.75
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Certificate, Method
from deepfp_jax.algorithms.duality import newton, proofs

METHOD = Method(
    newton.step,
    newton.init,
    start="rzf-modes",
    keeps_best=True,
    serves=(
        *(*conditions.ALL, conditions.JOINT, conditions.MAX_STREAMS),
        *(conditions.POWER, conditions.UPLINK, "ranks"),
    ),
    stream_squares=40,
    pads=True,
    certificate=Certificate(proofs.gap, proofs.rules_out_floors, iterations=60, if_convex=240),
)
