"""Rate splitting against linear precoding, when the station knows the channels with an error.

`python examples/rate_splitting.py [DRAWS] [PLOT]`

Every user decodes a common stream, removes it, and then decodes its own. All rates count the
channels' error as noise, as `csi_error` does.
"""

import sys
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "rate-splitting.png"
users, antennas, error = 4, 4, 0.05  # The noise is 1, and so is a channel's variance.
snrs_db = np.arange(0, 31, 5)
rng = np.random.default_rng(0)
H = rng.standard_normal((draws, users, antennas, 2)) @ [1, 1j] * np.sqrt((1 - error) / 2)


def subject_to(point: Any, H: np.ndarray) -> list:
    """The users share the common stream's rate, which each of them must be able to decode."""
    least, shares = point.variables
    heard = abs(H @ point.precoder) ** 2  # user, stream. The common stream is the last.
    common = jnp.log2(1 + heard[:, -1] / (heard[:, :-1].sum(-1) + error * point.power.sum() + 1))
    return [(least, point.rates + shares), (0, shares), (shares.sum(), common)]


problem = dfp.Problem.from_matrix(H, 10 ** (snrs_db[:, None] / 10), 1.0, csi_error=error)
found = dfp.optimise(
    problem,
    lambda point, H: point.variables[0],
    subject_to,
    data=H[None],  # snr, draw
    variables=(0.0, np.zeros(users)),
    extra_streams=1,
    cancelled=True,
    starts=4,
)
rates = {
    "Rate splitting": found.value,
    "Linear precoding": dfp.solve(problem, objective="max-min").rates.min(-1),
}

figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for (name, values), style in zip(rates.items(), ("o-", "s--"), strict=True):
    print(f"{name}: {values.mean(1).round(2)} bit/s/Hz")
    axes.plot(snrs_db, values.mean(1), style, markersize=4, label=name)
axes.set(xlabel="SNR (dB)", ylabel="Least rate of a user (bit/s/Hz)")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(path, dpi=130)
