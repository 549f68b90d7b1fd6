"""Logarithms, ratios and means of rates, which may be zero."""

import jax
import jax.numpy as jnp
from jax import Array, lax

NO_RATE = 1e-15
LOG_NOTHING = -1e3


def log(values: Array) -> Array:
    """The natural logarithm, which stays finite at zero."""
    return jnp.log(jnp.maximum(values, NO_RATE))


def or_one(values: Array) -> Array:
    """`values` with ones in place of zeros, as a safe divisor."""
    return jnp.where(values > 0, values, 1)


def mean(values: Array, log_weights: Array, among: Array) -> Array:
    """The weighted mean over the users `among`."""
    least = lax.stop_gradient(log_weights).min() + LOG_NOTHING
    shares = jax.nn.softmax(jnp.where(among, log_weights, least), axis=(0, 1))
    return jnp.where(among, shares * values, 0).sum()
