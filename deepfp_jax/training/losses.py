"""The training losses of one problem."""

from typing import NamedTuple

import numpy as np
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Params
from deepfp_jax.solution import Values
from deepfp_jax.solving.driver import Plan
from deepfp_jax.solving.instance import Instance, Shared


class Example(NamedTuple):
    instance: Instance
    label: "Values | None" = None  # FastFP's beams from the same start, in the supervised stage
    attempt: "Values | None" = None  # which of the starts of `solve(starts=...)`


@linalg.full_precision
def loss(plan: Plan, params: Params, example: Example) -> Array:
    """LOSS_1 if there is a label. Otherwise LOSS_2, or the method's own loss if it has one."""
    instance = example.instance
    history = plan.history(Shared(params, np.zeros(2, np.uint32)), instance, example.attempt)
    users = instance.weights.size
    if example.label is not None:
        return linalg.abs2(history.beams[-1] - example.label).sum() / users
    if plan.method.learned and plan.method.learned.loss and plan.architecture:
        network = instance.network()
        return plan.method.learned.loss(plan.architecture, params, network, history)
    return -history.wsr[-1] / users
