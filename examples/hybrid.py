"""A hybrid array: 64 antennas behind phase shifters, and a few radio chains.

`python examples/hybrid.py [DRAWS] [PLOT]`
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "hybrid.png"
users, antennas, power, all_chains = 4, 64, 10**1.2, (4, 6, 8)  # The noise is 1.
rng = np.random.default_rng(0)
channels = rng.standard_normal((draws, users, antennas, 2)) @ [1, 1j] / np.sqrt(2)


def analog(phases: jax.Array, wiring: np.ndarray, bits: int | None = None) -> jax.Array:
    """F, `[draw, antenna, chain]`. The gradient passes the rounding as if it were not there."""
    if bits:
        step = 2 * np.pi / 2**bits
        phases += jax.lax.stop_gradient(step * jnp.round(phases / step) - phases)
    return wiring * jnp.exp(1j * phases)


def behind(matrix: jax.Array) -> dfp.Problem:
    """With F = Q R, the channel H Q has a plain power budget, since Q keeps every length."""
    return dfp.Problem.from_matrix(channels @ jnp.linalg.qr(matrix).Q, power, noise=1.0)


def hybrid(start: np.ndarray, wiring: np.ndarray, bits: int | None = None) -> tuple:
    """The phases, the analog matrix F, and the digital matrix D. The array sends F D s."""
    found = dfp.design(lambda phases: behind(analog(phases, wiring, bits)), start)
    matrix = np.asarray(analog(found.parameters, wiring, bits))
    beams = found.solution.beamformers[..., 0].mT  # [draw, chain, user]
    return found.parameters, matrix, np.linalg.solve(jnp.linalg.qr(matrix).R, beams)


def sum_rate(precoder: np.ndarray) -> np.ndarray:
    assert ((abs(precoder) ** 2).sum((1, 2)) <= power * 1.0001).all()
    return dfp.rates(digital, precoder.mT[..., None]).sum(1)


digital = dfp.Problem.from_matrix(channels, power, noise=1.0)
best = dfp.solve(digital).wsr
results: dict[str, dict[str, list]] = {"Fully connected": {}, "Partly connected": {}}
for title, shares in results.items():
    for chains in all_chains:
        # Partly connected, each chain drives its own run of antennas.
        wiring = np.arange(antennas)[:, None] * chains // antennas == np.arange(chains)
        wiring |= title == "Fully connected"
        # Each chain matches the phases of one user. Chains that would be alike start at random.
        start = -np.angle(channels[:, np.arange(chains) % users].mT)
        if wiring.all():
            start[..., users:] = rng.uniform(-np.pi, np.pi, start[..., users:].shape)
        phases, *fine = hybrid(start, wiring)
        _, *coarse = hybrid(phases, wiring, bits=3)
        matched = behind(analog(start, wiring))
        rates = {
            "design": sum_rate(np.matmul(*fine)),
            "design, 3 bits": sum_rate(np.matmul(*coarse)),
            "Matched phases, our precoder": dfp.solve(matched).wsr,
            "Matched phases, zero forcing": dfp.solve(matched, "zf-greedy").wsr,
        }
        for name, values in rates.items():
            shares.setdefault(name, []).append(100 * values / best)

figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for axes, (title, shares) in zip(panels, results.items(), strict=True):
    for (name, values), style in zip(shares.items(), ("o-", "s-", "^--", "x:"), strict=True):
        print(f"{title}, {name}: {np.mean(values, 1).round(1)} % of the digital rate")
        axes.plot(all_chains, np.mean(values, 1), style, markersize=5, label=name)
    axes.set(title=title, xlabel="Radio chains", xticks=all_chains)
    axes.grid(alpha=0.3)
panels[0].set_ylabel("Share of the digital rate (%)")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig(path, dpi=130)
