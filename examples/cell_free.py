"""User rates in a cell-free network: cellular, clustered and full cooperation.

`python examples/cell_free.py [DROPS] [PLOT]`
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

drops = int(sys.argv[1]) if len(sys.argv) > 1 else 50
path = sys.argv[2] if len(sys.argv) > 2 else "cell-free.png"
users, points, antennas = 40, 100, 4
rng = np.random.default_rng(0)

# A square kilometre that wraps around, with the access points 10 m above the users.
offsets = rng.random((drops, users, 1, 2)) - rng.random((drops, 1, points, 2))
metres = np.hypot(1000 * np.linalg.norm(offsets - offsets.round(), axis=-1), 10)
loss_db = 30.5 + 36.7 * np.log10(metres) + 4 * rng.standard_normal(metres.shape)
fading = rng.standard_normal((*metres.shape, 1, antennas, 2)).view(complex)[..., 0] / np.sqrt(2)
channels = fading * 10 ** (-loss_db / 20)[..., None, None]  # [drop, user, bs, rx, tx]

masks = {
    "Cellular: 1 access point": dfp.choose_clusters(channels, 1),
    "Clusters of 4": dfp.choose_clusters(channels, 4),
    "Full cooperation": True,
}
figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
rates = {}
for name, mask in masks.items():
    problem = dfp.Problem.from_users(channels, power=200.0, noise=4e-10, served_by=mask)  # mW
    rates[name] = dfp.solve(problem, objective="proportional-fair").rates  # [drop, user]
    fifth, median = np.percentile(rates[name], [5, 50])
    print(f"{name}: 5th percentile {fifth:.2f}, median {median:.2f} bit/s/Hz")
    axes.ecdf(rates[name].ravel(), label=name)
axes.set(xlabel="User rate (bit/s/Hz)", ylabel="Share of users", xlim=(0, None))
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(path, dpi=130)
