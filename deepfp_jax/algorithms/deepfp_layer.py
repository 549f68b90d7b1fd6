"""One layer of DeepFP, and its complex-valued MLP."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg, updates
from deepfp_jax.algorithms.base import Architecture
from deepfp_jax.updates import PER_USER, Beams, Network, Point

_BASE_STEP = 0.2
_PAPER_FIRST_STEP = 0.1
_NEGLIGIBLE_ENERGY = 1e-20
# Single entries of V and G say little about the step; undamped, their noise drowns the scalars.
_VECTOR_DAMPING = 0.05


class ComplexDense(nn.Module):
    width: int
    variance: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        initialiser = nn.initializers.variance_scaling(self.variance, "fan_in", "normal")
        kernel = self.param("kernel", initialiser, (x.shape[-1], self.width), jnp.complex64)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.complex64)
        return linalg.matmul(x, kernel) + bias


def complex_relu(z: Array) -> Array:
    return lax.complex(nn.relu(z.real), nn.relu(z.imag))


class ComplexMLP(nn.Module):
    """Maps each user's complex features to one real number, which starts at zero."""

    hidden: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        x = features.reshape(-1, features.shape[-1])
        for _ in range(2):
            x = complex_relu(ComplexDense(self.hidden, variance=2.0)(x))
        return ComplexDense(1, variance=0.0)(x).real.reshape(features.shape[:-1])


def flatten(architecture: Architecture, beams: Beams) -> Array:
    cells, users, streams, tx = beams.shape
    missing = ((0, 0), (0, 0), (0, architecture.streams - streams), (0, architecture.tx - tx))
    return jnp.pad(beams, missing).reshape(cells, users, -1)


def scaled_features(
    architecture: Architecture, beams: Beams, direction: Beams
) -> tuple[Array, Array]:
    """The scale-free input of the MLP, and 1 / |G|."""
    v_energy, g_energy = (
        linalg.energy(x, PER_USER) + _NEGLIGIBLE_ENERGY for x in (beams, direction)
    )
    per_v, per_g = lax.rsqrt(v_energy), lax.rsqrt(g_energy)
    overlap = linalg.inner(beams, direction, PER_USER)
    cell_v, cell_g, cell_overlap = (x.sum(-1, keepdims=True) for x in (v_energy, g_energy, overlap))
    scalars = jnp.broadcast_arrays(
        jnp.log(v_energy) / 2,
        jnp.log(g_energy) / 2,
        overlap * per_v * per_g,
        jnp.log(cell_g) / 2,
        cell_overlap * lax.rsqrt(cell_v) * lax.rsqrt(cell_g),
    )
    parts = [
        linalg.scaled(flatten(architecture, beams), _VECTOR_DAMPING * per_v[..., None]),
        linalg.scaled(flatten(architecture, direction), _VECTOR_DAMPING * per_g[..., None]),
        jnp.stack(scalars, axis=-1).astype(beams.dtype),
    ]
    return jnp.concatenate(parts, axis=-1), per_g


class Layer(nn.Module):
    architecture: Architecture

    def setup(self) -> None:
        self.mlp = ComplexMLP(self.architecture.hidden)

    def __call__(self, network: Network, point: Point, memory: None) -> tuple[Beams, None]:
        direction = updates.ascent_direction(network, point)
        size = self.step_size(point.beams, direction)
        return updates.gradient_step(point.beams, direction, size), None

    def step_size(self, beams: Beams, direction: Beams) -> Array:
        """1 / lambda for every user."""
        if self.architecture.features == "paper":
            parts = [flatten(self.architecture, x) for x in (beams, direction)]
            return _PAPER_FIRST_STEP + self.mlp(jnp.concatenate(parts, axis=-1))
        features, per_g = scaled_features(self.architecture, beams, direction)
        return _BASE_STEP * jnp.exp(jnp.minimum(self.mlp(features), 10)) * per_g
