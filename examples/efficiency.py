"""Energy efficiency over the power budget: past a point, more power is not worth its bits.

`python examples/efficiency.py [DRAWS] [PLOT]`
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "efficiency.png"
users, antennas, megahertz, path_gain, noise = 4, 8, 10, 1e-12, 2e-13  # Powers are in W.
budgets_dbm = np.arange(15, 51, 5)
rng = np.random.default_rng(0)
H = rng.standard_normal((draws, users, antennas, 2)) @ [1, 1j] * np.sqrt(path_gain / 2)


def megabits_per_joule(sum_rate: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The amplifiers are 35% efficient, and each antenna's circuits take 1 W."""
    return megahertz * sum_rate / (sent / 0.35 + antennas)


budgets = 10 ** (budgets_dbm[:, None] / 10 - 3)  # budget, draw
problem = dfp.Problem.from_matrix(H, budgets, noise)
found = dfp.optimise(problem, lambda x, _: megabits_per_joule(x.rates.sum(), x.power.sum()))

full_rate = dfp.solve(problem).wsr
efficiencies = {"optimise": found.value, "Best sum rate": megabits_per_joule(full_rate, budgets)}

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
curves = zip(efficiencies.items(), (found.solution.wsr, full_rate), ("o-", "s--"), strict=True)
for (name, values), rates, style in curves:
    print(f"{name}: {values.mean(1).round(2)} Mbit/J")
    left.plot(budgets_dbm, values.mean(1), style, markersize=4, label=name)
    right.plot(budgets_dbm, rates.mean(1), style, markersize=4)
for axes, label in ((left, "Energy efficiency (Mbit/J)"), (right, "Sum rate (bit/s/Hz)")):
    axes.set(xlabel="Budget (dBm)", ylabel=label)
    axes.grid(alpha=0.3)
left.legend()
figure.savefig(path, dpi=130)
