"""What `solve` can optimise: one file per objective, and the table that names them."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deepfp_jax.objectives.base import Objective

SUM_RATE = "sum-rate"
# Each row names a module with an `OBJECTIVE`. Listing them for `--help` does not import JAX.
TABLE = {
    SUM_RATE: "deepfp_jax.objectives.sum_rate",
    "proportional-fair": "deepfp_jax.objectives.proportional_fair",
    "max-min": "deepfp_jax.objectives.max_min",
    "min-power": "deepfp_jax.objectives.min_power",
}


def lookup(name: str) -> "Objective":
    return import_module(TABLE[name]).OBJECTIVE
