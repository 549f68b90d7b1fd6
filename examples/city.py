"""A map of user rates over a few hundred cells, from each user's eight strongest links.

`python examples/city.py [STATIONS] [PLOT]`
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import deepfp_jax as dfp

count = int(sys.argv[1]) if len(sys.argv) > 1 else 324
path = sys.argv[2] if len(sys.argv) > 2 else "city.png"
links, rx, tx = 8, 2, 32
power, noise = 1e4, 1e-9  # mW
rng = np.random.default_rng(0)

# Stations stand near a grid of 300 m and 25 m above the users, who are anywhere.
side = round(count**0.5)
sites = 300 * (np.indices((side, side)).reshape(2, -1).T + rng.uniform(0.2, 0.8, (side**2, 2)))
users = 300 * side * rng.random((6 * len(sites), 2))

# A ray tracer would give these gains. Only the nearest stations are worth asking about.
metres, stations = KDTree(sites).query(users, 24)
loss_db = 30.5 + 36.7 * np.log10(np.hypot(metres, 25)) + 6 * rng.standard_normal(metres.shape)
order = loss_db.argsort()  # The strongest station becomes link 0, and so serves the user.
gains, stations = (np.take_along_axis(x, order, 1) for x in (10 ** (-loss_db / 10), stations))

fading = rng.standard_normal((len(users), links, rx, tx, 2)).view(complex)[..., 0] / np.sqrt(2)
problem = dfp.Problem.from_links(
    fading * np.sqrt(gains[:, :links, None, None]),  # [user, link, rx, tx]
    stations[:, :links],
    power,
    noise + power * gains[:, links:].sum(1),  # The weaker stations count as noise.
)

rates = {
    "Multicell RZF": dfp.solve(problem, "rzf-multicell").rates,  # [user]
    "Proportional fairness": dfp.solve(problem, objective="proportional-fair").rates,
}
figure, panels = plt.subplots(1, 2, figsize=(9.6, 4.8), sharey=True, layout="constrained")
for axes, (name, found) in zip(panels, rates.items(), strict=True):
    fifth, median = np.percentile(found, [5, 50])
    print(f"{name}: 5th percentile {fifth:.2f}, median {median:.2f} bit/s/Hz")
    dots = axes.scatter(*users.T / 1000, c=found, s=12, vmin=0, vmax=15, linewidths=0)
    axes.plot(*sites.T / 1000, "r^", markersize=2)
    axes.set(title=name, xlabel="km", aspect="equal")
panels[0].set_ylabel("km")
figure.colorbar(dots, ax=panels, label="User rate (bit/s/Hz)", extend="max", shrink=0.85)
figure.savefig(path, dpi=120)
