"""The phases of a reconfigurable surface (RIS) of 100 elements, in one cell and between two.

`python examples/surface.py [DRAWS] [PLOT]`

The path losses and the first geometry are those of Guo, Liang, Chen and Larsson, IEEE Trans.
Wireless Commun., 2020.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "surface.png"
users, antennas, elements, noise = 4, 4, 100, 10**-11.74  # mW
powers_dbm = np.array([0, 5, 10, 15])
rng = np.random.default_rng(0)


def rayleigh(*shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def rician(metres: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """A link of the surface: a line of sight between linear arrays, 10 dB above the rest."""
    slopes = np.pi * np.sin(rng.uniform(-np.pi, np.pi, (2, *metres.shape, 1, 1)))
    sight = np.exp(1j * (slopes[0] * np.arange(rows)[:, None] + slopes[1] * np.arange(columns)))
    gain = 10**-3.56 * metres[..., None, None] ** -2.2
    return np.sqrt(gain / 11) * (np.sqrt(10) * sight + rayleigh(*sight.shape))


def compare(stations: list[complex], surface: complex, crowds: list[complex]) -> dict:
    """Each scheme's sum rates `[power, draw]`. Positions are x + iy, in metres."""
    spots = rng.random((2, draws, len(crowds), users))
    places = np.array(crowds)[:, None] + 10 * np.sqrt(spots[0]) * np.exp(2j * np.pi * spots[1])
    gain = 10**-3.26 * abs(places[..., None] - stations)[..., None, None] ** -3.67
    direct = np.sqrt(gain) * rayleigh(*gain.shape[:-1], antennas)  # draw cell user bs rx tx
    incoming = rician(abs(np.tile(stations, (draws, 1)) - surface), elements, antennas)
    outgoing = rician(abs(places - surface), 1, elements)
    power = 10 ** (powers_dbm[:, None, None] / 10)

    # These lines are all that a design needs.
    def make_problem(phases: jax.Array) -> dfp.Problem:
        via = jnp.einsum("dcure,pde,dbet->pdcubrt", outgoing, jnp.exp(1j * phases), incoming)
        return dfp.Problem(direct + via, power, noise)

    start = rng.uniform(-np.pi, np.pi, (len(power), draws, elements))
    found = dfp.design(make_problem, start)

    return {
        "design": found.solution.wsr,
        "Alternating optimiser": alternate(make_problem, start),
        "Random phases": dfp.solve(make_problem(start)).wsr,
        "No surface": dfp.solve(dfp.Problem(direct, power, noise)).wsr,
    }


def alternate(make_problem: Callable, phases: np.ndarray) -> np.ndarray:
    """The usual rival: the best phases for the beams, and the reverse, until nothing gains."""

    @jax.jit
    @jax.value_and_grad
    def loss(flat: jax.Array, beams: jax.Array) -> jax.Array:
        return -dfp.rates(make_problem(flat.reshape(phases.shape)), beams).sum()

    solution, before = dfp.solve(make_problem(phases)), 0
    while solution.wsr.sum() > (1 + 1e-5) * before:
        before, beams = solution.wsr.sum(), solution.beamformers
        found = minimize(loss, phases.ravel(), (beams,), "L-BFGS-B", True, options={"maxiter": 20})
        phases = found.x.reshape(phases.shape)
        solution = dfp.solve(make_problem(phases), init=beams)
    return solution.wsr


results = {
    "One cell": compare([0], 200, [200 + 30j]),
    "Two cells": compare([0, 400], 200, [185 + 30j, 215 + 30j]),
}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for axes, (title, rates) in zip(panels, results.items(), strict=True):
    for (name, values), style in zip(rates.items(), ("o-", "s--", "^:", "v:"), strict=True):
        print(f"{title}, {name}: {values.mean(1).round(2)} bit/s/Hz")
        axes.plot(powers_dbm, values.mean(1), style, markersize=4, label=name)
    axes.set(title=title, xlabel="Power of a station (dBm)", xticks=powers_dbm)
    axes.grid(alpha=0.3)
panels[0].set_ylabel("Sum rate (bit/s/Hz)")
panels[0].legend()
figure.savefig(path, dpi=130)
