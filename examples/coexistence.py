"""A station that shares its band with three receivers of another system, which it must protect.

`python examples/coexistence.py [DRAWS] [PLOT]`
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "coexistence.png"
users, protected, antennas, power = 4, 3, 6, 100.0  # The noise is 1.
limits_db = np.arange(-20, 26, 5)
limits = 10 ** (limits_db[:, None] / 10)  # limit, draw
rng = np.random.default_rng(0)
channels = rng.standard_normal((draws, users + protected, antennas, 2)) @ [1, 1j] / np.sqrt(2)
H, G = channels[:, :users], channels[:, users:]


def interference(G: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    return (abs(G @ precoder) ** 2).sum(-1)


# A simple rival sends nothing towards G.
null_space = np.linalg.svd(G)[2][:, protected:].conj().mT
nulled = dfp.precode(H @ null_space, power, 1.0)

problem = dfp.Problem.from_matrix(np.broadcast_to(H, (len(limits), *H.shape)), power, noise=1.0)
runs = [
    dfp.optimise(
        problem,
        lambda point, data: point.rates.sum(),
        subject_to=lambda point, data: [(interference(data["G"], point.precoder), data["limit"])],
        data={"G": G[None], "limit": limits},
        init=init,
    )
    # Tight limits leave room for three users, and the rival's choice of them is a good start.
    for init in (None, null_space @ nulled.precoder)
]

# Another turns the power down until the limits hold.
free = dfp.precode(H, power, 1.0).precoder
gains = np.minimum(limits / interference(G, free).max(-1), 1)
quieter = np.sqrt(gains)[..., None, None] * free
rates = {
    "optimise": np.maximum(runs[0].value, runs[1].value),
    "Nulls": np.tile(nulled.rates.sum(-1), (len(limits), 1)),
    "Less power": dfp.rates(problem, quieter.mT[..., None]).sum(-1),
}

figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for (name, values), style in zip(rates.items(), ("o-", "s--", "^:"), strict=True):
    print(f"{name}: {values.mean(1).round(1)} bit/s/Hz")
    axes.plot(limits_db, values.mean(1), style, markersize=4, label=name)
axes.set(xlabel="Interference limit over the noise (dB)", ylabel="Sum rate (bit/s/Hz)")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig(path, dpi=130)
