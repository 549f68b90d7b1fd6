"""WMMSE with a closed-form multiplier: one Cholesky solve per cell and no search.

    eta = sum over the cell's users of w tr(Y (I + Gamma) Y^H),
    V = (eta I + L)^-1 Lambda, scaled to the whole budget.

For one cell this is the paper's WMMSE-SC, and the rate never falls. For several cells it is a
heuristic with no such guarantee, and the untrained base step of `deepfp-plus`.
Under antenna limits it takes one solve at the last step's prices, and one scale per cell.

>>> import numpy as np, deepfp_jax as dfp
>>> problem = dfp.Problem(np.diag([2.0, 1.0]).reshape(1, 1, 1, 2, 2), power=1.0, noise=1.0)
>>> round(float(dfp.solve(problem, "wmmse-sc").wsr), 3)
2.34
"""

from jax import Array

from deepfp_jax import conditions
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, Point


def step(network: Network, point: Point, prices: Array | None) -> tuple[Beams, Array | None]:
    """One iteration: V = (eta I + L)^-1 Lambda with the closed-form eta, scaled to the budget."""
    if prices is not None:
        return dual_ascent.closed_form_update(network, point, prices)
    factor = updates.compact_l_factor(network, point)
    eta = updates.shifted(network, point, inverses.closed_form_multiplier(network, point))
    rows = inverses.regularised_rows(factor, inverses.own_indices(factor), eta)
    return updates.fill_power(updates.rows_to_lambda(network, point, rows)), None


METHOD = Method(
    step, dual_ascent.first_prices, serves=(*conditions.ALL, conditions.MAX_STREAMS), pads=True
)
