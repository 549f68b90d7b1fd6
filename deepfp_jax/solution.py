"""What `solve` returns."""

import enum
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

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
    MIN_RATE_UNMET = 4
    INFEASIBLE = 5
    CONSTRAINT_UNMET = 6

    @property
    def advice(self) -> str:
        return {
            Status.OK: "nothing to do",
            Status.ITERATION_LIMIT: (
                "the iterations ran out while gain remained; raise iterations or tol. At high SNR "
                "wmmse and fastfp take short steps, so start those nearer: pass the beamformers "
                "of deepfp-plus, wmmse-sc or rzf as init, or use that method"
            ),
            Status.NEEDS_DOUBLE: (
                "the SNR is outside what single precision holds; pass precision='double' "
                "(under jit, inside `with jax.enable_x64():`)"
            ),
            Status.BREAKDOWN: (
                "an iterate was not finite and the last finite one was kept; check the input for "
                "NaN and the units of power and noise, or pass precision='double'"
            ),
            Status.MIN_RATE_UNMET: (
                "a user's rate is below its min_rate, and the closest answer was kept. To learn "
                "whether the floors can be met, solve with objective='min-power', which for "
                "one-antenna users meets them or proves that nothing does; otherwise try more "
                "starts, lower floors or more power"
            ),
            Status.INFEASIBLE: (
                "no beamformers meet min_rate within the power limits, and those that come closest "
                "in proportion were kept; lower the floors to the rates that they reach, serve "
                "fewer users, or raise the power"
            ),
            Status.CONSTRAINT_UNMET: (
                "a constraint of optimise is broken, by as much as violation says, and the closest "
                "answer was kept; loosen the constraints, or raise starts or iterations"
            ),
        }[self]


class _Fields(NamedTuple):
    beamformers: Values
    rates: Values
    wsr: Values
    iterations: Values
    converged: Values
    status: Values
    trace: "Values | None" = None


class Solution(_Fields):
    """Beamformers and their rates. `...` stands for the problem's leading axes.

    Attributes:
      beamformers: `[..., cell, user, tx, stream]`; squared entries are in the unit of `power`.
      rates: `[..., cell, user]`, bit/s/Hz.
      wsr: `[...]`, the weighted sum of `rates`.
      iterations: `[...]`, iterations or layers run.
      converged: `[...]`, whether the gain that remains is estimated at no more than the share `tol`
        (1e-4 if none was given). Closed-form methods count as converged. Where the default decides
        on its own work, this says that it stopped since little gain remained.
      status: `[...]`, a `Status` code.
      trace: `[..., iterations + 1]`, if asked for: the `wsr` of stopping at the start, and after
        each iteration.
      methods: `[...]`, the names of the methods that ran, such as "deepfp-plus, duality". It is no
        field of the tuple, and is None under a JAX transformation.
    """

    methods: np.ndarray | None = None

    def _replace(self, **changes: Any) -> "Solution":  # type: ignore[misc, override]
        changed = super()._replace(**changes)
        changed.methods = self.methods
        return changed


class Streams(NamedTuple):
    """What `separate_streams` returns. A user's streams are in order of falling strength.

    With subbands, the last leading axis of `receivers` and `sinr` counts subcarriers.

    Attributes:
      beamformers: those that were given, with each user's streams rotated.
      receivers: `[..., cell, user, rx, stream]`, the LMMSE filters at unit gain. For a received
        vector y, `receivers.conj().T @ y` is the user's symbols plus noise of variance 1 / `sinr`.
      sinr: `[..., cell, user, stream]`, linear.
    """

    beamformers: Values
    receivers: Values
    sinr: Values
