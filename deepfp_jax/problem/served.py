"""Which users a problem asks to serve, and from which stations."""

import functools

import numpy as np

from deepfp_jax.inputs import bands
from deepfp_jax.problem.base import ProblemArrays
from deepfp_jax.solution import Values


def users(problem: ProblemArrays) -> np.ndarray:
    """`[..., cell, user]`: the users with a weight, and a channel from a serving station."""
    heard = np.any(problem.channels, (-2, -1))
    if problem.subband:
        heard = bands.reduce(np.logical_or, heard, problem.subband, heard.ndim - 4)
    sending = np.atleast_1d(problem.power)[..., None, None, :] > 0
    if problem.uplink:
        is_on = ((problem.received_by != 0) & heard & sending).swapaxes(-3, -1).mT
    elif problem.grid:
        shape = (*problem.batch_shape, 1)
        serving = np.broadcast_to(problem.link_stations[..., :1], (*shape, *heard.shape[-2:-1], 1))
        sending = np.broadcast_to(sending, (*shape, 1, problem.stations))
        is_on = (
            heard[..., :1] & np.take_along_axis(sending, serving.astype(int), -1) & (serving >= 0)
        )
    else:
        is_on = stations(problem) & heard & sending
    return is_on.any(-1) & (np.asarray(problem.weights) > 0)


def users_per_station(problem: ProblemArrays) -> np.ndarray:
    """`[..., bs]`: how many users with a weight and a channel each station serves."""
    is_served = users(problem)
    if not problem.grid:
        return np.sum(stations(problem) & is_served[..., None], (-3, -2))
    serving = np.where(is_served, problem.link_stations[..., 0], -1)[..., 0, :].astype(int)
    count = functools.partial(np.bincount, minlength=problem.stations + 1)
    return np.apply_along_axis(count, -1, serving + 1)[..., 1:]


def stations(problem: ProblemArrays) -> Values:
    """`[..., cell, user, bs]`: which stations serve each user of a dense network."""
    own_cells = np.eye(problem.stations, dtype=bool)[:, None]
    return own_cells if problem.served_by is None else problem.served_by
