"""Power limits on single antennas, in addition to each station's budget of 1.

`limits` is `Network.antenna_power`, `[cell, tx]`. Each limit has a Lagrange multiplier, its price.
With `clusters`, limits and prices are `[bs, part]`, and a station's power is summed over the cells
that share it.
"""

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.conditions.clusters import Clusters, spread, total
from deepfp_jax.linalg import energy, inverse_sqrt, largest, reciprocal, scaled


def antenna_power(beams: Array) -> Array:
    """The power of each antenna, `[cell, tx]`: sum |V|^2 over users and streams."""
    return energy(beams, (1, 2))


def spent(beams: Array, limits: Array, clusters: Clusters | None) -> Array:
    """The power that each of the `limits` bounds, in their shape."""
    return total(clusters, antenna_power(beams), limits.shape[1])


def per_antenna(beams: Array, factors: Array) -> Array:
    """Multiplies each antenna's amplitudes by its factor in `[cell, tx]`."""
    return scaled(beams, factors[:, None, None])


def scale_down(beams: Array, limits: Array | None, clusters: Clusters | None = None) -> Array:
    """Scales each cell down until it meets every limit: V / sqrt(max(1, max P / limit)).

    Clipping single antennas would spoil the nulls of the beams.
    """
    if limits is None:
        return beams
    beams, use = _fullest(beams, limits, clusters)
    return per_antenna(beams, lax.rsqrt(jnp.maximum(use, 1)))


def fill(beams: Array, limits: Array, clusters: Clusters | None = None) -> Array:
    """Scales each cell, up or down, to just meet its tightest limit: V / sqrt(max P / limit)."""
    beams, use = _fullest(beams, limits, clusters)
    return per_antenna(beams, inverse_sqrt(use))


def scale_stations(beams: Array, limits: Array, clusters: Clusters, least_use: float) -> Array:
    """Scales each station by itself: V / sqrt(max(least_use, max P / limit)).

    With `least_use` 0 every station is filled. With 1, only those above a limit are scaled down.
    """
    scales = inverse_sqrt(jnp.maximum(_use(beams, limits, clusters), least_use))
    return per_antenna(beams, spread(clusters, scales) * clusters.live)


def used(beams: Array, limits: Array | None) -> Array:
    """The largest share P / limit of the budget or of any limit that each cell takes, `[cell]`."""
    return energy(beams, (1, 2, 3)) if limits is None else _fullest(beams, limits, None)[1][:, 0]


def project(beams: Array, limits: Array) -> Array:
    """The Euclidean projection of the beams onto the budget and the antenna limits."""
    divisors = levels(antenna_power(beams), limits, jnp.ones_like(limits[:, :1]))
    return per_antenna(beams, jnp.where(limits > 0, 1 / divisors, 0))


def repriced(prices: Array, powers: Array, limits: Array, least: Array) -> Array:
    """One step of the prices towards those at which `powers` would just meet the limits.

    The step assumes that each antenna's amplitude falls as 1 / price. That bounds the dual
    function, so every step improves it. For a single limit the new price is price sqrt(power /
    limit). No price falls below `least`.
    """
    unit = largest(prices)  # Squared prices could underflow.
    return unit * levels((prices / unit) ** 2 * powers, limits, least / unit)


def levels(powers: Array, limits: Array, least: Array) -> Array:
    """The least divisors of the antennas' amplitudes that bring `powers` within all limits.

    Each is max(sqrt(power / limit), c). The common c is at least `least`, and meets the budget.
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
