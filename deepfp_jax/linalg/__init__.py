"""Linear algebra for small complex matrices. What calls LAPACK is in `factorisations`."""

from deepfp_jax.linalg.contraction import (
    adjoint_times,
    contract,
    gram,
    matmul,
    row_gram,
    times_adjoint,
)
from deepfp_jax.linalg.products import (
    abs2,
    adjoint,
    energy,
    inner,
    inverse_sqrt,
    largest,
    log1p,
    minus,
    reciprocal,
    scaled,
    unit,
)
from deepfp_jax.linalg.roots import Root, root_of_identity_plus_gram
from deepfp_jax.linalg.settings import full_precision
