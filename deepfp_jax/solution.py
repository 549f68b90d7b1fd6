"""What `solve` returns."""

import enum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import jax

Values: TypeAlias = "np.ndarray | jax.Array"  # NumPy's, or JAX's under a JAX transformation


class Status(enum.IntEnum):
    """How one problem ended. `Status(code).advice` says what to try."""

    OK = 0
    ITERATION_LIMIT = 1
    NEEDS_DOUBLE = 2
    BREAKDOWN = 3

    @property
    def advice(self) -> str:
        return {
            Status.OK: "nothing to do",
            Status.ITERATION_LIMIT: "tol was not met; raise iterations or tol",
            Status.NEEDS_DOUBLE: (
                "the SNR is outside what single precision holds; pass precision='double' "
                "(under jit, inside `with jax.enable_x64():`)"
            ),
            Status.BREAKDOWN: (
                "an iterate was not finite and the last finite one was kept; check the input for "
                "NaN and the units of power and noise, or pass precision='double'"
            ),
        }[self]


class Solution(NamedTuple):
    """Beamformers and their rates. `...` stands for the problem's leading axes.

    Attributes:
      beamformers: `[..., cell, user, tx, stream]`; squared entries are in the unit of `power`.
      rates: `[..., cell, user]`, bit/s/Hz.
      wsr: `[...]`, the weighted sum of `rates`.
      iterations: `[...]`, iterations or layers run.
      converged: `[...]`, whether the last one changed `wsr` by at most `tol` (1e-4 if none was
        given), relatively. Closed-form methods count as converged.
      status: `[...]`, a `Status` code.
      trace: `[..., iterations + 1]`, `wsr` at the start and after each iteration, if asked for.
    """

    beamformers: Values
    rates: Values
    wsr: Values
    iterations: Values
    converged: Values
    status: Values
    trace: "Values | None" = None
