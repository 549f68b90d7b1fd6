"""FastFP along the direction of the authors' program, which does not sum L over a cell's users."""

import numpy as np

from deepfp_jax import linalg
from deepfp_jax.algorithms import fastfp
from deepfp_jax.algorithms.base import Method
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.compare import Entry
from deepfp_jax.evaluation.paper import published
from deepfp_jax.evaluation.paper.lab import SEED, Lab, Section
from deepfp_jax.solving.api import solve
from deepfp_jax.sources.base import random_starts

_ITERATIONS = (8, 100, 1000, 3000)


def direction(network: Network, point: Point) -> Beams:
    """Lambda - L V on one cell, where each user's L is only its own term of (12)."""
    rows = updates.own_rows(updates.compact_l_factor(network, point)).reshape(point.beams.shape)
    own_term = linalg.matmul(linalg.times_adjoint(point.beams, rows), rows)
    return updates.update_lambda(network, point) - own_term


def _step(network: Network, point: Point, memory: None) -> tuple[Beams, None]:
    size = linalg.reciprocal(fastfp.lambda_max(network, point))[:, None]
    return updates.gradient_step(point.beams, direction(network, point), size), None


def directions(lab: Lab) -> Section:
    indices = range(lab.budget.main_samples)
    (yardstick,) = lab.measure([Entry("fastfp", 100)], len(indices), cells=1)
    problem = lab.source(cells=1).problems("test", indices)
    start = random_starts(problem, 2, SEED, "test", indices)
    section = Section(
        "The authors' direction",
        "The layers of the authors' program step along Lambda - L V with an L for each user, "
        "which is not summed over the cell's users as in (12). On one cell, each user then "
        "ignores the harm that it does to the others. The table gives plain FastFP steps along "
        f"both directions, in percent of FastFP-100, on the {len(indices)} problems of Table II.",
        [],
    )
    last_share = {}
    for name, method in (("Equation (12)", fastfp.METHOD), ("Not summed", Method(_step))):
        found = solve(problem, method, init=start, iterations=_ITERATIONS[-1], trace=True)
        line = {"Direction": name}
        for count in _ITERATIONS:
            rates = np.asarray(found.trace, float)[:, count]
            share, error = tables.share(rates, yardstick.wsr)
            last_share[name] = share
            line[f"{count} iterations"] = tables.with_error(share, error)
            row = {"percent_of_fastfp": share, "percent_of_fastfp_se": error}
            section.data.append({"direction": name, "iterations": count} | row)
        worst = 100 * (np.asarray(found.wsr) / yardstick.wsr).min()
        section.table.append(line | {"Worst draw at the end": f"{worst:.1f}"})
    section.method += (
        f" The unsummed steps level off at {last_share['Not summed']:.1f}%, and the paper's DeepFP "
        f"has {published.TABLE_II['deepfp'][1]}%. Its figure may thus be a limit of that "
        "direction. Steps along (12) are not held there, and the library uses (12)."
    )
    return section
