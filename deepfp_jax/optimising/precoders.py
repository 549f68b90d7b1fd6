"""Between beamformers and one precoder matrix `[..., bs * tx, stream]`."""

import numpy as np

from deepfp_jax.problem import Problem


def as_beamformers(problem: Problem, precoder: np.ndarray, streams: int) -> np.ndarray:
    """The users' columns, in the axes that `solve` gives."""
    cells, users, _, tx = problem.sizes
    shape = (*precoder.shape[:-2], problem.stations, tx, cells, users, streams)
    columns = precoder[..., : cells * users * streams].reshape(shape)
    formula = "...ctcus->...cuts" if problem.served_by is None else "...btcus->...cubts"
    beamformers = np.einsum(formula, columns).copy()
    rest = beamformers.shape[precoder.ndim :]
    return beamformers.reshape(*precoder.shape[:-2], *problem.user_shape, *rest)
