"""Four antennas that move within a square, and stay half a wavelength apart.

`python examples/movable.py [DRAWS] [PLOT]`
"""

import itertools
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "movable.png"
users, paths, power, spacing = 4, 12, 10.0, 0.5  # Lengths are in wavelengths, and the noise is 1.
sides = np.array([1.2, 1.6, 2, 2.5, 3])
rng = np.random.default_rng(0)
gains = rng.standard_normal((draws, users, paths, 2)) @ [1, 1j] / np.sqrt(2 * paths)
directions = rng.standard_normal((draws, users, paths, 3))
directions = (directions / np.linalg.norm(directions, axis=-1, keepdims=True))[..., :2]


def make_problem(places: jax.Array) -> dfp.Problem:
    """`places` is `[..., draw, antenna, 2]`."""
    waves = jnp.exp(2j * np.pi * jnp.einsum("dupx,...dax->...dupa", directions, places))
    return dfp.Problem.from_matrix(jnp.einsum("dup,...dupa->...dua", gains, waves), power, 1.0)


def project(places: jax.Array) -> np.ndarray:
    """Pushes antennas apart, and back into their square, until both rules hold."""
    edge = sides[:, None, None, None] / 2
    for _ in range(1000):
        places = np.clip(places, -edge, edge)
        offsets = places[..., None, :] - places[..., None, :, :]
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True) + np.eye(4)[..., None]
        if distances.min() >= spacing:
            return places
        pushes = (distances < spacing) * (1.01 * spacing - distances) / 2
        places = places + (pushes * offsets / distances).sum(-2)
    raise ValueError("the antennas do not fit into the square")


# The rival chooses the best 4 of 9 fixed antennas, which span the square. We start from its choice.
corners = np.array(list(itertools.product([-0.5, 0.5], repeat=2)))
grid = np.array(list(itertools.product([-0.5, 0, 0.5], repeat=2)))
choices = grid[list(itertools.combinations(range(9), 4))]
tried = np.array(
    [dfp.solve(make_problem(x * choices[:, None].repeat(draws, 1))).wsr for x in sides]
)
start = sides[:, None, None, None] * choices[tried.argmax(1)]  # side, draw, antenna, 2

steps = optax.adam(optax.cosine_decay_schedule(0.05, 100))
found = dfp.design(make_problem, start, optimiser=steps, project=project)
fixed = dfp.solve(make_problem(np.tile(spacing * corners, (len(sides), draws, 1, 1)))).wsr
rates = {"design": found.solution.wsr, "Best 4 of 9 antennas": tried.max(1), "Fixed": fixed}

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for (name, values), style in zip(rates.items(), ("o-", "s--", "^:"), strict=True):
    print(f"{name}: {values.mean(1).round(2)} bit/s/Hz")
    left.plot(sides, values.mean(1), style, markersize=4, label=name)
left.set(xlabel="Side of the square (wavelengths)", ylabel="Sum rate (bit/s/Hz)")
left.grid(alpha=0.3)
left.legend(loc=(0.3, 0.15))
right.add_patch(plt.Rectangle((-sides[2] / 2,) * 2, sides[2], sides[2], fill=False, color="grey"))
right.plot(*found.parameters[2, 0].T, "o")
right.plot(*start[2, 0].T, "s", fillstyle="none", markersize=9)
right.set(xlabel="x (wavelengths)", ylabel="y (wavelengths)", title="One draw", aspect="equal")
figure.savefig(path, dpi=130)
