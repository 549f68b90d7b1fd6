"""`sum_capacity`: the most that any precoder, linear or not, can reach in one cell."""

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from deepfp_jax.core import dirty_paper
from deepfp_jax.errors import InputError, warn
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem
from deepfp_jax.solving import checking, pipeline, running
from deepfp_jax.solving.scaling import Batch

_ROUNDING = 1e-5  # A rate in single precision may be too high by this share.
_PROMISED = 1e-4


@full_precision
def sum_capacity(
    H: ArrayLike,
    power: ArrayLike,
    noise: ArrayLike,
    *,
    layout: str = "user tx",
    conjugate: bool | None = None,
) -> np.ndarray:
    """The sum capacity of one cell's downlink in bit/s/Hz, which dirty-paper coding reaches.

    It is a proven upper bound, at most 0.01% above the capacity, and so never below the sum rate of
    any precoder. The arguments are those of `precode`, and the result has their batch axes.

    Example:
      With gains of 4 and 1 on orthogonal channels, it is water-filling's log2(4.5) + log2(1.125).

      >>> import numpy as np, deepfp_jax as dfp
      >>> round(float(dfp.sum_capacity(np.diag([2.0, 1.0]), power=1.0, noise=1.0)), 3)
      2.34
    """
    if pipeline.is_transformed(H, power, noise):
        raise InputError("sum_capacity runs its own batch; call it outside jit, vmap and grad")
    problem = Problem.from_matrix(H, power, noise, layout=layout, conjugate=conjugate)
    checking.require_budgets(problem, "the sum capacity")
    batch = Batch(problem, None, np, None)
    bits, gaps = running.applied(_of_one, batch, min(problem.sizes[2:]), double=True)
    if not np.isfinite(bits).all():
        raise InputError("the SNR overflows; check the units of H, power and noise")
    if (loose := gaps + _ROUNDING > _PROMISED).any():
        warn(f"for {loose.sum()} problems, the bound may be up to {gaps.max():.2%} too high")
    return (1 + _ROUNDING) * bits.reshape(batch.shape)


def _of_one(_: Shared, instance: Instance) -> tuple[Array, Array]:
    return dirty_paper.bound(instance.network().serving[0])
