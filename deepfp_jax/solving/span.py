"""Problems in the span of their channels, so that one program serves every number of antennas.

With H = L Q, where Q has orthonormal rows, the beams V = Q^H Z give the users L Z and cost the
power of Z. Power outside that span reaches nobody, so solving for Z with the channels L loses
nothing. This runs on the host, for each station by itself.
"""

import numpy as np

from deepfp_jax.iteration.instance import Instance
from deepfp_jax.linalg.native import library
from deepfp_jax.solving.runtime.placing import aligned_empty


def reduced(instances: Instance) -> tuple[Instance, np.ndarray]:
    """These problems with as many antennas as receive antennas, and conj(Q) of each station."""
    count, cells, users, _, rx, tx = instances.channels.shape
    links = np.asarray(instances.channels).reshape(count, cells * users, cells, rx, tx)
    lower, basis = factorised(links.swapaxes(1, 2).reshape(count, cells, -1, tx))
    channels = lower.reshape(count, cells, cells * users, rx, -1).swapaxes(1, 2)
    start = instances.start
    if start is not None:
        start = (start.reshape(count, cells, -1, tx) @ basis.mT).reshape(*start.shape[:-1], -1)
    channels = np.ascontiguousarray(channels).reshape(count, cells, users, cells, rx, -1)
    antennas = np.full(count, tx, channels.real.dtype)
    return instances._replace(channels=channels, start=start, antennas=antennas), basis


def lifted(beamformers: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """V = Q^H Z, from and to `[problem, cell, user, tx, stream]`."""
    count, cells, users, width, streams = beamformers.shape
    rows = beamformers.mT.reshape(count, cells, -1, width) @ basis[:count]
    return rows.reshape(count, cells, users, streams, -1).mT


def factorised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and conj(Q). Where the rows overflow, L is not finite and Q is."""
    lower = aligned_empty((*rows.shape[:-1], rows.shape[-2]), rows.dtype)
    basis = np.empty(rows.shape, rows.dtype)
    if not library.lq(np.ascontiguousarray(rows), lower, basis):
        with np.errstate(over="ignore", invalid="ignore"):
            is_finite = np.isfinite(np.vecdot(rows, rows)).all(-1)[..., None, None]
            q, r = np.linalg.qr(np.where(is_finite, rows, 0).mT)
        lower[...], basis[...] = np.where(is_finite, r.mT, np.nan), q.mT.conj()
    return lower, basis
