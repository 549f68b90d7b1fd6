"""User rates in a cell-free uplink, under full power, fractional power control and `solve`.

`python examples/uplink.py [DROPS] [PLOT]`

The network is that of `cell_free.py`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

drops = int(sys.argv[1]) if len(sys.argv) > 1 else 32
path = sys.argv[2] if len(sys.argv) > 2 else "uplink.png"
points, users, antennas, cluster, side, power, noise = 100, 40, 4, 4, 1000, 100.0, 10**-9.6  # m, mW
rng = np.random.default_rng(0)

offsets = rng.uniform(0, side, (drops, users, 1, 2)) - rng.uniform(0, side, (drops, 1, points, 2))
metres = np.hypot(np.linalg.norm(offsets - side * (offsets / side).round(), axis=-1), 10)
gains = 10 ** (-(30.5 + 36.7 * np.log10(metres) + rng.normal(0, 4, metres.shape)) / 10)
fading = rng.standard_normal((*gains.shape, antennas, 1, 2)) @ [1, 1j] / np.sqrt(2)
channels = fading * np.sqrt(gains)[..., None, None]  # drop, user, bs, rx, tx
served_by = dfp.choose_clusters(channels, cluster)
problem = dfp.Problem.from_uplink(channels, power, noise, served_by=served_by)


def fractional(exponent: float) -> np.ndarray:
    """The weakest user sends at full power, and the others less by a power of their gain."""
    own = (gains * served_by).sum(-1)
    powers = power * (own.min(-1, keepdims=True) / own) ** exponent
    return dfp.rates(problem, np.sqrt(powers)[..., None, None])


rates = {
    "Full power": fractional(0),
    "Fractional, exponent 0.5": fractional(0.5),
    "Sum rate": dfp.solve(problem).rates,
    "Proportional fairness": dfp.solve(problem, objective="proportional-fair").rates,
    "Max-min": dfp.solve(problem, objective="max-min").rates,
}

figure, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for (name, values), style in zip(rates.items(), ("--", ":", "-", "-", "-"), strict=True):
    print(f"{name}: mean {values.mean():.2f}, least {values.min(1).mean():.2f} bit/s/Hz")
    axes.ecdf(values.ravel(), linestyle=style, label=name)
axes.set(xlabel="Rate of a user (bit/s/Hz)", ylabel="Share of users", xlim=(0, 16))
axes.grid(alpha=0.3)
axes.legend(loc="lower right")
figure.savefig(path, dpi=130)
