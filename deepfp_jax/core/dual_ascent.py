"""The beamformer update (11) under antenna limits or joint transmission.

Each limit has a Lagrange multiplier, which is called its price here. Then V = (diag(prices) + L)^-1
Lambda, and the prices follow by ascent on the dual function (Yu and Lan, IEEE Trans. Signal
Process., 2007). They pass from step to step, in units of the closed-form multiplier.
"""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, clusters, links
from deepfp_jax.conditions.clusters import Clusters
from deepfp_jax.core import inverses, updates
from deepfp_jax.core.updates import Beams, Factor, Gram, Network, Point
from deepfp_jax.linalg import energy, factorisations, largest, reciprocal, scaled
from deepfp_jax.objectives.logs import or_one

_Rows = TypeVar("_Rows", bound=Array | Gram)
_CYCLES = 4  # of three solves
_LEAST_PRICE = 1e-4  # A price of zero could never rise again.
_FAR_MORE = 4  # antennas than streams
_LONGEST_LEAP = 1.5  # in log price


def first_prices(network: Network, point: Point) -> Array | None:
    """Prices of 1 for all limits, or None if there are only the cells' budgets."""
    return None if network.antenna_power is None else jnp.ones_like(network.antenna_power)


def exact_update(network: Network, point: Point, prices: Array) -> tuple[Beams, Array]:
    """Searches for the prices that meet the limits, and returns the beams and those prices.

    The search has a fixed length. The next step continues it from the prices that are returned.
    """
    limits = cast(Array, network.antenna_power)
    solve = _solver(network, point)
    unit, load = _unit_and_load(network, point)
    least = _LEAST_PRICE + load / unit

    spent = functools.partial(budgets.spent, limits=limits, clusters=network.clusters)

    def improve(prices: Array) -> tuple[Array, Beams]:
        beams = solve(unit * prices)
        return budgets.repriced(prices, spent(beams), limits, least), beams

    def advance(recent: tuple[Array, Array, Beams], turn: Array) -> tuple[tuple, None]:
        older, old, _ = recent
        new, beams = improve(old)
        leap = jnp.maximum(_leap(older, old, new, spent(beams)), least)
        return (old, jnp.where(turn % 3 == 1, leap, new), beams), None

    prices = prices + load / unit
    (_, prices, beams), _ = lax.scan(
        advance, (prices, prices, point.beams), jnp.arange(3 * _CYCLES + 1)
    )
    beams = _ascend(network, point, load, budgets.scale_down(beams, limits, network.clusters))
    return beams, jnp.maximum(prices - load / unit, _LEAST_PRICE)


def closed_form_update(network: Network, point: Point, prices: Array) -> tuple[Beams, Array]:
    """The beams from one solve at these prices, and the prices for the next step.

    The single budget sum_n price_n P_n = 1 stands for all the limits, and the beams are then scaled
    to meet the tightest one.
    """
    limits, joint = cast(Array, network.antenna_power), network.clusters
    unit, load = _unit_and_load(network, point)
    if joint is not None:  # Shared stations leave one scale for the whole network.
        unit = or_one(inverses.closed_form_multiplier(network, point).sum())
    beams = _solver(network, point)(load + unit * prices)
    return budgets.fill(beams, limits, joint), next_prices(prices, beams, limits, joint)


def next_prices(prices: Array, beams: Array, limits: Array, joint: Clusters | None = None) -> Array:
    """One step of dual ascent: price <- price sqrt(P / limit), where P is the power that it bounds.

    The scale of `beams` does not matter. The prices are normalised to keep sum price P = 1.
    """
    tied = -1 if joint is None else None  # Shared stations leave one scale for the whole network.
    powers = budgets.spent(beams, limits, joint)
    powers *= linalg.inverse_sqrt((prices * powers).sum(tied, keepdims=True)) ** 2
    top = largest(prices if joint is None else prices.reshape(1, -1))
    new = budgets.repriced(prices, powers, limits, _LEAST_PRICE * top)
    new_cost = (prices**2 / new * powers).sum(tied, keepdims=True)
    return jnp.where(new_cost > 0, new * reciprocal(new_cost), prices)


def priced_rows(factor: Factor | Gram, diagonal: Array) -> Array:
    """Each station's own rows of B (diag(diagonal) + B^H B)^-1."""
    top = largest(diagonal)[:, 0]
    ease = lax.rsqrt(diagonal / top[:, None])[:, None]
    rows = inverses.regularised_rows(
        _scaled_columns(factor, ease), inverses.own_indices(factor), top
    )
    return scaled(rows, ease)


def on_live_antennas(network: Network, factor: _Rows) -> _Rows:
    """B with zeros in the columns of the antennas whose limit is zero."""
    if network.clusters is not None:  # Its channels have no others.
        return factor
    limits = cast(Array, network.antenna_power)[:, None]
    return _scaled_columns(factor, (limits > 0).astype(limits.dtype))


def _scaled_columns(factor: _Rows, scales: Array) -> _Rows:
    """B diag(scales), for scales `[cell, 1, tx]`."""
    if isinstance(factor, Gram):
        matrix = scaled(factor.matrix, scales * scales.mT)
        return cast(_Rows, Gram(matrix, scaled(factor.own, scales)))
    return cast(_Rows, scaled(factor, scales))


def per_antenna(network: Network, prices: Array) -> Array:
    """The price of each antenna, `[cell, tx]`. An absent antenna gets any positive price."""
    if network.clusters is None:
        return prices
    found = clusters.spread(network.clusters, prices)
    return jnp.where(found > 0, found, largest(prices.ravel()))


def _unit_and_load(network: Network, point: Point) -> tuple[Array, Array]:
    """`[bs, 1]`: the closed-form multiplier, and the part of the diagonal that belongs to L."""
    eta = inverses.closed_form_multiplier(network, point)
    if network.clusters is not None:
        eta = clusters.shared_equally(network.clusters, eta)[:, 0]
    load = updates.shifted(network, point, jnp.zeros_like(eta))
    # A cell that serves nobody sends nothing at any price.
    return jnp.where(eta > jnp.finfo(eta.dtype).tiny ** 0.5, eta, 1)[:, None], load[:, None]


def _solver(network: Network, point: Point) -> Callable[[Array], Beams]:
    """The map from a diagonal to (diagonal + B^H B)^-1 Lambda, on live antennas."""
    factor = on_live_antennas(network, updates.compact_l_factor(network, point))

    # A goal leaves some prices near zero. Among streams, the beams of those antennas then cancel.
    least = 1 if network.targets is None else _FAR_MORE
    if not isinstance(factor, Gram) and factor.shape[-1] >= least * factor.shape[-2]:
        return lambda diagonal: updates.rows_to_lambda(
            network, point, priced_rows(factor, per_antenna(network, diagonal))
        )
    matrix = updates.gram_of(factor)
    target = updates.rows_to_lambda(network, point, updates.own_rows(factor))
    rows = target.reshape(len(target), -1, target.shape[-1])
    return lambda diagonal: factorisations.divide_by_shifted(
        rows, matrix, per_antenna(network, diagonal)
    ).reshape(target.shape)


def _leap(first: Array, second: Array, third: Array, powers: Array) -> Array:
    """Where three successive prices are heading, by squared extrapolation (SQUAREM).

    At high SNR power hardly answers to price, and plain steps would take hundreds of solves.
    """
    step = jnp.log(second / first)
    bend = jnp.log(third / second) - step
    sizes = [(third * powers * x**2).sum(-1, keepdims=True) for x in (step, bend)]
    ratio = lax.stop_gradient(sizes[0] * reciprocal(sizes[1]))
    # Once the search has settled, the ratio is rounding noise, and has no bearing on its end.
    rounding = jnp.finfo(ratio.dtype)
    moving = sizes[1] > rounding.eps * (third * powers).sum(-1, keepdims=True) + rounding.tiny**0.4
    ratio = jnp.where(moving, sizes[0] / jnp.where(moving, sizes[1], 1), ratio)
    reach = jnp.sqrt(jnp.clip(ratio, 1, 1e6))
    leap = 2 * reach * step + reach**2 * bend
    return first * jnp.exp(leap / jnp.maximum(1, largest(abs(leap)) / _LONGEST_LEAP))


def _ascend(network: Network, point: Point, load: Array, target: Beams) -> Beams:
    """As far towards `target` as the surrogate stays above its old value, so no rate is lost."""
    move = target - point.beams
    slope = linalg.inner(move, updates.ascent_direction(network, point), updates.PER_CELL)
    # |B move|^2, link by link: the quadratic form of B^H B would cancel at high SNR.
    heard = linalg.contract(
        "cell receiver stream rx, cell receiver rx link own -> cell receiver link stream own",
        point.combiners,
        updates.received(network, move),
    )
    loaded = clusters.spread(network.clusters, load) * budgets.antenna_power(move)
    curvature = links.total(network.links, network.weights, energy(heard, (-2, -1)))
    curvature += loaded.sum(-1)
    if network.clusters is not None:  # Steps of different lengths could overrun a shared budget.
        slope, curvature = slope.sum(keepdims=True), curvature.sum(keepdims=True)
    short = 2 * slope < curvature
    length = jnp.where(
        short, 2 * jnp.maximum(slope, 0) / jnp.where(short & (slope > 0), curvature, 1), 1
    )
    return point.beams + scaled(move, length[:, None, None, None])
