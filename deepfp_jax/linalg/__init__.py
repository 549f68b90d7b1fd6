"""Linear algebra for small complex matrices. What calls LAPACK is in `factorisations`."""

from deepfp_jax.linalg.products import (
    abs2,
    adjoint,
    energy,
    full_precision,
    gram,
    inner,
    inverse_sqrt,
    largest,
    real_form,
    reciprocal,
    scaled,
    small_product,
    split,
    stack,
    stack_times_split,
    times_split,
    unit,
)
from deepfp_jax.linalg.roots import Root, root_of_identity_plus_gram

__all__ = [
    "Root",
    "abs2",
    "adjoint",
    "energy",
    "full_precision",
    "gram",
    "inner",
    "inverse_sqrt",
    "largest",
    "real_form",
    "reciprocal",
    "root_of_identity_plus_gram",
    "scaled",
    "small_product",
    "split",
    "stack",
    "stack_times_split",
    "times_split",
    "unit",
]
