"""Zero forcing within each cell: V = E^H (E E^H)^-1, with every stream at equal power.

E has one row per stream of the cell: the receive antennas when d = N_r, and otherwise each user's
d strongest receive modes. Other cells and weights are ignored.
"""

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method
from deepfp_jax.errors import InputError
from deepfp_jax.problem import Sizes


def check(sizes: Sizes, streams: int) -> None:
    if sizes.users * streams > sizes.tx:
        raise InputError(
            f"zf needs a transmit antenna per stream, but a cell has {sizes.users * streams} "
            f"streams and {sizes.tx} antennas; use rzf, or fewer streams"
        )


METHOD = Method(
    step=None, start="zf", single_max_gain=3e4, check=check, serves=conditions.OF_PROBLEM, pads=True
)
