"""Multicell RZF, also called SLNR or multicell MMSE precoding: RZF against all cells' users.

    v ~ (I + sum over the streams of all cells of (p / n) H^H u u^H H)^-1 H^H u

u is the receiver of a stream's eigenmode, p its power, and n its noise plus the interference that
other cells are taken to leave. Bjornson, Hoydis and Sanguinetti, "Massive MIMO networks", 2017.
A budget is shared out by a power of the users' weights. Every user gets its first stream, and a
further one only if that is strong. `max_streams` keeps those that would earn most alone.

In a subband the sum runs over the subcarriers too. `csi_error` adds to n and to the diagonal.
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method

METHOD = Method(
    step=None,
    start="rzf-multicell",
    single_max_gain=3e4,
    serves=(*conditions.OF_PROBLEM, conditions.MAX_STREAMS, conditions.LINKS, "ranks"),
    pads=True,
)
