"""Antenna limits, beside each station's budget of 1. `limits` is `[cell, tx]`.

With them the multiplier of (11) becomes a diagonal: one price per antenna. With `clusters`, limits
and prices are `[bs, part]`, and a station's power is summed over the cells that share it.
"""

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.conditions.clusters import Clusters, spread, total
from deepfp_jax.linalg import energy, inverse_sqrt, largest, reciprocal, scaled


def antenna_power(beams: Array) -> Array:
    return energy(beams, (1, 2))


def spent(beams: Array, limits: Array, clusters: Clusters | None) -> Array:
    """The power that each of the `limits` bounds."""
    return total(clusters, antenna_power(beams), limits.shape[1])


def per_antenna(beams: Array, factors: Array) -> Array:
    return scaled(beams, factors[:, None, None])


def scale_down(beams: Array, limits: Array | None, clusters: Clusters | None = None) -> Array:
    """One scale per cell that meets every limit. Clipping single antennas would spoil the nulls."""
    if limits is None:
        return beams
    beams, use = _fullest(beams, limits, clusters)
    return per_antenna(beams, lax.rsqrt(jnp.maximum(use, 1)))


def fill(beams: Array, limits: Array, clusters: Clusters | None = None) -> Array:
    """One scale per cell, up or down, at which the tightest limit is just met."""
    beams, use = _fullest(beams, limits, clusters)
    return per_antenna(beams, inverse_sqrt(use))


def scale_stations(beams: Array, limits: Array, clusters: Clusters, least_use: float) -> Array:
    """One scale per station, which fills it unless it uses under `least_use` of its limits."""
    scales = inverse_sqrt(jnp.maximum(_use(beams, limits, clusters), least_use))
    return per_antenna(beams, spread(clusters, scales) * clusters.live)


def used(beams: Array, limits: Array | None) -> Array:
    """`[cell]`: the largest share that the beams take of the budget or of any limit."""
    return energy(beams, (1, 2, 3)) if limits is None else _fullest(beams, limits, None)[1][:, 0]


def project(beams: Array, limits: Array) -> Array:
    """The nearest beamformers within all limits."""
    divisors = levels(antenna_power(beams), limits, jnp.ones_like(limits[:, :1]))
    return per_antenna(beams, jnp.where(limits > 0, 1 / divisors, 0))


def repriced(prices: Array, powers: Array, limits: Array, least: Array) -> Array:
    """Prices of at least `least`, nearer to those at which `powers` would just meet the limits.

    It takes each antenna's amplitude to fall as 1 / price. That bounds the dual function from
    above, so every such step lowers it. Alone, a limit gives price sqrt(power / limit).
    """
    unit = largest(prices)  # Squared prices could underflow.
    return unit * levels((prices / unit) ** 2 * powers, limits, least / unit)


def levels(powers: Array, limits: Array, least: Array) -> Array:
    """The least amplitude divisors that bring `powers` within all limits.

    Each is the larger of the antenna's own need and a common one, which is at least `least`.
    """
    need = powers * reciprocal(limits)
    order = jnp.argsort(lax.stop_gradient(need), -1)
    powers, limits = (jnp.take_along_axis(x, order, -1) for x in (powers * (limits > 0), limits))
    # If the antennas up to each one follow the common divisor, and the rest sit at their limits:
    left = 1 - (lax.cumsum(limits, 1, reverse=True) - limits)
    common = jnp.where(left > 0, jnp.cumsum(powers, -1) * reciprocal(left), jnp.inf)
    common = jnp.where(limits.sum(-1, keepdims=True) > 1, -largest(-common), 0)
    squared = jnp.maximum(need, common)
    return jnp.maximum(squared * inverse_sqrt(squared), least)


def _fullest(beams: Array, limits: Array, clusters: Clusters | None) -> tuple[Array, Array]:
    """The beams without their dead antennas, and each cell's largest share of any limit."""
    beams = jnp.where(spread(clusters, limits)[:, None, None] > 0, beams, 0)
    use = _use(beams, limits, clusters)
    return beams, use if clusters is None else largest(spread(clusters, use))


def _use(beams: Array, limits: Array, clusters: Clusters | None) -> Array:
    """`[bs, 1]`."""
    powers = spent(beams, limits, clusters)
    return jnp.maximum(largest(powers * reciprocal(limits))[:, 0], powers.sum(-1))[:, None]
