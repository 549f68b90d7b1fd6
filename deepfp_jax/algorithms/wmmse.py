"""FP, also known as WMMSE: Algorithm 1 of the DeepFP paper.

    V = (eta I + L)^-1 Lambda,   eta the smallest multiplier that meets the cell's budget.

The weighted sum rate never falls. Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process., 2011.
Newton's method from the last step's eta finds it, in place of the usual bisection.
Under antenna limits eta is a diagonal, which `dual_ascent` searches for. With fairness, floors or
caps the weights change between steps, so the rate may fall, and the best iterate is kept.

At high SNR a step raises the received amplitude by only 1 / SINR. From the matched start it may
then end below zero forcing, so a fair baseline needs `init="rzf"`. Likewise, antennas that start
far below their limits would stay there. Under antenna limits a step therefore also tries the update
that rescales all receivers, as `wmmse-sc` does, and takes the better of the two.

One user with gains 4 and 1 gets water-filling's rate, log2(4.5) + log2(1.125):

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem, "wmmse").wsr), 3)
2.34
"""

import jax.numpy as jnp
from jax import Array

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point


def init(network: Network, point: Point) -> Array:
    """Where the first search begins: eta `[cell]`, or the prices of the limits for each update."""
    prices = dual_ascent.first_prices(network, point)
    if prices is None:
        return inverses.closed_form_multiplier(network, point)
    return jnp.stack([prices, prices]) if _rescales(network) else prices


def step(network: Network, point: Point, last: Array | None) -> tuple[Beams, Array | None]:
    """One iteration: V = (eta I + L)^-1 Lambda. `last` is the multiplier of the one before."""
    if last is None:
        return inverses.exact_update(network, point), None
    if network.antenna_power is None:
        return inverses.searched_update(network, point, last)
    if not _rescales(network):
        return dual_ascent.exact_update(network, point, last)
    exact, prices = dual_ascent.exact_update(network, point, last[0])
    rescaled, others = dual_ascent.closed_form_update(network, point, last[1])
    old, new = (updates.rates(updates.receive(network, x)) for x in (exact, rescaled))
    gain = new - old
    # Under a goal, a jump that costs any user rate would upset the weights.
    is_better = (network.weights * gain).sum() > 0 if network.targets is None else (gain >= 0).all()
    return jnp.where(is_better, rescaled, exact), jnp.stack([prices, others])


def _rescales(network: Network) -> bool:
    """Whether single antennas have limits."""
    return network.antenna_power is not None and network.antenna_power.shape[1] > 1


METHOD = Method(
    step,
    init,
    single_max_gain=3e4,
    serves=(
        *conditions.ALL,
        conditions.JOINT,
        conditions.MAX_STREAMS,
        conditions.LINKS,
        conditions.UPLINK,
    ),
    pads=True,
)
