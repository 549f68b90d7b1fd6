"""One layer of DeepFP, and its complex-valued MLP."""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Architecture
from deepfp_jax.core import updates
from deepfp_jax.core.updates import PER_USER, Beams, Network, Point

_BASE_STEP = 0.2
_PAPER_FIRST_STEP = 0.1
_NEGLIGIBLE_ENERGY = 1e-20
# Single entries of V and G say little about the step; undamped, their noise drowns the scalars.
_VECTOR_DAMPING = 0.05
# Adam moves all weights alike. In this unit the hidden ones of `NormMLP` move more slowly.
_HIDDEN_UNIT = 0.05
_PROJECTION = 1 / 8
_LEAST_LAMBDA = 1e-6


class ComplexDense(nn.Module):
    width: int
    variance: float = 1.0
    first_kernel: nn.initializers.Initializer | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        usual = nn.initializers.variance_scaling(self.variance, "fan_in", "normal")
        initialiser = self.first_kernel or usual
        kernel = self.param("kernel", initialiser, (x.shape[-1], self.width), jnp.complex64)
        bias = self.param("bias", nn.initializers.zeros, (self.width,), jnp.complex64)
        return linalg.matmul(x, kernel) + bias


def complex_relu(z: Array) -> Array:
    """ReLU on the real and on the imaginary part."""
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


class NormMLP(nn.Module):
    """The layers of `ComplexMLP`, with first weights that map [V, G] to about |G| / `_BASE_STEP`.

    Either part of a random projection of G has a rectified mean of |G| / (2 sqrt(pi)).
    """

    hidden: int

    @nn.compact
    def __call__(self, features: Array) -> Array:
        def project(key: Array, shape: tuple[int, int], dtype: type) -> Array:
            kernel = random.normal(key, shape, dtype) * _PROJECTION / _HIDDEN_UNIT
            return kernel.at[: shape[0] // 2].set(0)

        passing = nn.initializers.constant(np.eye(self.hidden) / _HIDDEN_UNIT)
        gain = math.sqrt(math.pi) / (self.hidden * _PROJECTION * _BASE_STEP)
        both_parts = nn.initializers.constant((1 - 1j) * gain)
        x = features.reshape(-1, features.shape[-1])
        for first in (project, passing):
            x = complex_relu(_HIDDEN_UNIT * ComplexDense(self.hidden, first_kernel=first)(x))
        return ComplexDense(1, first_kernel=both_parts)(x).real.reshape(features.shape[:-1])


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
        network = NormMLP if self.architecture.features == "paper-lambda" else ComplexMLP
        self.mlp = network(self.architecture.hidden)

    def __call__(self, network: Network, point: Point, memory: None) -> tuple[Beams, None]:
        direction = updates.ascent_direction(network, point)
        size = self.step_size(point.beams, direction)
        return updates.gradient_step(point.beams, direction, size), None

    def step_size(self, beams: Beams, direction: Beams) -> Array:
        """1 / lambda for every user."""
        if self.architecture.features == "scaled":
            features, per_g = scaled_features(self.architecture, beams, direction)
            return _BASE_STEP * jnp.exp(jnp.minimum(self.mlp(features), 10)) * per_g
        parts = [flatten(self.architecture, x) for x in (beams, direction)]
        output = self.mlp(jnp.concatenate(parts, axis=-1))
        if self.architecture.features == "paper":
            return _PAPER_FIRST_STEP + output
        return 1 / jnp.maximum(abs(output), _LEAST_LAMBDA)
