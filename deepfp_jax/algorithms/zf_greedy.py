"""Greedy zero forcing: each cell adds the stream that raises its weighted sum rate most.

The candidates are the rows u^H H of each user's strongest eigenmodes. Every trial set gets the
zero-forcing beams V = E^H (E E^H)^-1 and the powers of weighted water-filling. The search ends when
no candidate gains, or at `max_streams`. Dimic and Sidiropoulos, "On downlink beamforming with
greedy user selection", IEEE Trans. Signal Process., 2005, here with weights and eigenmodes.

Other cells count as noise, as if they sent their whole budget evenly in all directions. So does
`csi_error`. In a subband a row is the mean over the subcarriers, and what it leaves out is noise.
Under joint transmission each cluster is a cell, scaled until one of its stations is full.

Of three users on two antennas, it serves the two that are orthogonal:

>>> import numpy as np, deepfp_jax as dfp
>>> channels = np.array([[2.0, 0.0], [1.5, 1.0], [0.0, 1.5]]).reshape(1, 3, 1, 1, 2)
>>> (dfp.solve(dfp.Problem(channels, power=100.0, noise=1.0), "zf-greedy").rates > 0).tolist()
[[True, False, True]]
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method

METHOD = Method(
    step=None,
    start="zf-greedy",
    single_max_gain=3e4,
    serves=(*conditions.OF_PROBLEM, conditions.JOINT, conditions.MAX_STREAMS, "ranks"),
    pads=True,
)
