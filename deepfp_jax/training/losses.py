"""The training losses of one problem."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import History, Params
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.objectives.logs import log
from deepfp_jax.solution import Values
from deepfp_jax.training.rollout import Rollout

_GUIDE_WEIGHT = 0.5
_FULLY_BEHIND = 0.05  # of the rate
_NO_SHARE = 1e-5


class Example(NamedTuple):
    instance: Instance
    label: "Values | None" = None  # FastFP's beams from the same start, in the supervised stage
    attempt: "Values | None" = None  # which of the starts of `solve(starts=...)`
    guide: "Values | None" = None  # each user's rate under WMMSE


@linalg.full_precision
def loss(rollout: Rollout, params: Params, example: Example) -> Array:
    """LOSS_1 if there is a label. Otherwise LOSS_2, or the method's own loss if it has one."""
    instance, recipe = example.instance, rollout.recipe
    history = rollout.history(Shared(params, np.zeros(2, np.uint32)), instance, example.attempt)
    users = instance.weights.size
    if example.label is not None:
        return linalg.abs2(history.beams[-1] - example.label).sum() / users
    if not (recipe.method.learned and recipe.method.learned.loss and recipe.architecture):
        return -history.wsr[-1] / users
    value = recipe.method.learned.loss(recipe.architecture, params, instance.network(), history)
    if example.guide is not None:
        value += _GUIDE_WEIGHT * guidance(history, instance.weights, example.guide)
    return value


def guidance(history: History, weights: Values, guide: Values) -> Array:
    """Where the guide ends ahead, the cross-entropy of each layer's shares of the rate against its.

    The rate's own gradient never leads to another choice of users. This one reaches silent users.
    """
    ours, theirs = weights * cast(Array, history.rates)[1:], weights * guide
    ours *= linalg.reciprocal(ours.sum((1, 2), keepdims=True))
    lead = log(theirs.sum()) - log(history.wsr[-1])
    entropy = -(theirs * jnp.log(ours + _NO_SHARE)).sum((1, 2)).mean()
    behind = lax.stop_gradient(jnp.clip(lead / _FULLY_BEHIND, 0, 1))
    return behind * entropy * linalg.reciprocal(jnp.asarray(theirs.sum()))
