"""`choose_clusters`."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import masks
from deepfp_jax.inputs.arrays import as_array, is_traced, require_finite
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.linalg import full_precision
from deepfp_jax.solution import Values


@full_precision
def choose_clusters(
    channels: ArrayLike,
    strongest: int | None = None,
    within_db: float | None = None,
    *,
    shared_axes: int | tuple[int, ...] = (),
) -> Values:
    """A mask for `served_by`: each user's strongest stations, by the mean gain of their links.

    Args:
      channels: `[..., bs, rx, tx]`, with cells or without. The mask is `[..., bs]`.
      strongest: at most this many stations.
      within_db: only those within this range of the user's strongest. Both rules may be given.
      shared_axes: axes such as frequency, over which gains are averaged. They keep a length of 1.

    A station with no channel to a user is never chosen.
    """
    links = as_array("channels", channels)
    axes = (shared_axes,) if isinstance(shared_axes, int) else tuple(shared_axes)
    if links.ndim < 4 or 0 in links.shape:
        raise InputError(f"channels has shape {links.shape}; give [..., user, bs, rx, tx]")
    if not all(
        isinstance(n, int) and abs(n) <= links.ndim and n % links.ndim < links.ndim - 4
        for n in axes
    ):
        raise InputError(f"shared_axes is {shared_axes}; give axes in front of the users'")
    require_finite("channels", links)
    xp = jax.numpy if is_traced(links) else np
    sizes = xp.abs(links)
    sizes = sizes / xp.maximum(sizes.max(), np.finfo(sizes.dtype).tiny)  # Squares could underflow.
    gains = mean_gains(sizes).mean(tuple(n % links.ndim for n in axes), keepdims=True)
    return masks.strongest(gains, strongest, within_db, xp)
