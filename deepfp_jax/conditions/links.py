"""Who hears whom. Every sum that crosses cells goes through this file, dense or sparse.

Arrays over links are `[cell, receiver, link, ...]`, and arrays over stations are `[bs, ...]`.
`links` is `[cell, user, link]`: the station at the far end of each link, with the user's own first
and -1 for none. In a dense network it is None, and link b leads to station b.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.linalg import indexed


def contract(links: Array | None, formula: str, a: Array, b: Array) -> Array:
    """`linalg.contract` where a factor begins with "cell receiver". Each "link" meets its "bs"."""
    if links is None:
        return linalg.contract(formula.replace("link", "bs"), a, b)
    picking = indexed.Picking(("cell", "receiver", "link"), "bs", len(links))
    receivers = (a if formula.removeprefix("conj(").startswith("cell") else b).shape[1]
    return indexed.contract(formula, a, b, per_receiver(links, receivers), picking)


def gram(links: Array | None, combiners: Array, channels: Array) -> Array:
    """`[bs, tx, tx]`: the sum of H^H U U^H H over each station's links.

    `combiners` is U^H, `[cell, receiver, link, stream, rx]`. Its link axis may have length 1.
    """
    a, b = (x.reshape(-1, *x.shape[2:]) for x in (combiners, channels))
    if links is None:
        return indexed.gram_of_products(a, b)
    index = per_receiver(links, channels.shape[1]).reshape(b.shape[:2])
    return indexed.gram_of_products(a, b, index, len(links))


def total(links: Array | None, weights: Array, values: Array) -> Array:
    """`[bs, ...]`: the sum of `values` over each station's links, weighted by receiver."""
    flat = values.reshape(*values.shape[:3], -1)
    found = contract(links, "cell receiver, cell receiver link n -> bs n", weights, flat)
    return found.reshape(-1, *values.shape[3:])


def of_stations(links: Array | None, values: Array, receivers: int) -> Array:
    """For each link, its station's entry of `values`. An absent link gets any of them."""
    if links is None:
        return values[None, None]
    return values.at[jnp.maximum(per_receiver(links, receivers), 0)].get(mode="promise_in_bounds")


def per_receiver(links: Array, receivers: int) -> Array:
    """The links repeated for each user's subcarriers or streams."""
    return jnp.repeat(links, receivers // links.shape[1], 1)


def own_place(links: Array | None, cells: int) -> np.ndarray:
    """`[cell]`: which link leads to a user's own station."""
    return np.arange(cells) if links is None else np.zeros(cells, int)


def is_own(links: Array | None, cells: int) -> Array:
    """`[cell, 1, link]`: whether a link leads to the user's own station."""
    count = cells if links is None else links.shape[-1]
    return jnp.asarray(own_place(links, cells))[:, None, None] == jnp.arange(count)


def own(links: Array | None, values: Array) -> Array:
    """`[cell, receiver, ...]`: the entries of the link to each user's own station."""
    if links is not None or values.shape[2] == 1:
        return values[:, :, 0]
    cell = jnp.arange(len(values))
    return values.at[cell, :, cell].get(mode="promise_in_bounds")


def strongest(links: Array | None, gains: Array, count: int) -> tuple[Array, Array]:
    """Of each user, the places of its own link and the strongest others, and their stations.

    `gains` is `[cell, user, link]`. A link is absent if it has no gain.
    """
    cells, users, _ = gains.shape
    gains = lax.stop_gradient(gains)
    others = jnp.where(is_own(links, cells), -1, gains).astype(jnp.float32)
    first = jnp.broadcast_to(own_place(links, cells)[:, None, None], (cells, users, 1))
    places = jnp.concatenate([first, lax.top_k(others, count - 1)[1]], -1).astype(jnp.int32)
    stations = places if links is None else jnp.take_along_axis(links, places, -1)
    return places, jnp.where(jnp.take_along_axis(gains, places, -1) == 0, -1, stations)


def as_dense(links: Array, values: Array) -> Array:
    """`[cell, receiver, bs, ...]`, with zeros where there is no link."""
    stations = per_receiver(links, values.shape[1])
    cell, receiver, _ = jnp.indices(stations.shape, sparse=True)
    zeros = jnp.zeros_like(values, shape=(*values.shape[:2], len(links), *values.shape[3:]))
    return zeros.at[cell, receiver, jnp.where(stations < 0, len(links), stations)].add(
        values, mode="drop"
    )
