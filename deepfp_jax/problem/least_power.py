"""The budgets of a problem that asks for the least power, which may be huge or infinite."""

import copy
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepfp_jax.inputs import arrays, bands
from deepfp_jax.problem import Problem, served

# Budgets set the solver's scale, and further above the need even double precision would fail.
_MOST_OVER_NEED = 1e10


def with_working_budgets(problem: Problem, streams: int) -> Problem:
    """No budget is then over 100 dB above what the floors would need without interference."""
    xp: ModuleType = jnp if arrays.is_traced(problem) else np
    ceiling = _MOST_OVER_NEED * _need(problem, streams, xp)[..., None]
    if xp is jnp:
        ceiling = jax.lax.stop_gradient(ceiling)
    elif (problem.power <= ceiling).all():
        return problem
    problem = copy.copy(problem)
    vars(problem).update(power=xp.minimum(problem.power, ceiling))
    return problem


def _need(problem: Problem, streams: int, xp: ModuleType) -> Any:
    """`[...]`: about the total power that the floors would take without interference."""
    channels = problem.channels
    gains = (xp.linalg.norm(channels, axis=(-2, -1)) * 1.0).astype(xp.result_type(float)) ** 2
    if problem.subband:
        places, shares = bands.cut(gains.shape[-4], problem.subcarriers)
        gains = (gains[..., places, :, :, :] * shares[..., None, None, None]).sum(-4)
    noise = problem.noise
    if problem.uplink:
        gains, noise = (gains * problem.received_by / noise[..., None]).sum(-2).mT, np.ones(())
    else:
        gains = gains[..., 0] if problem.grid else (gains * served.stations(problem)).sum(-1)
    sinr = streams * xp.expm1(np.log(2) * xp.minimum(problem.min_rate / streams, 100))
    return (sinr * noise / xp.where(gains > 0, gains, np.inf)).sum((-2, -1))
