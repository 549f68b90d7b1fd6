"""The training losses of one problem."""

from typing import Any, NamedTuple

from jax import Array

from deepfp_jax import linalg, updates
from deepfp_jax.solving.driver import Instance, Plan, Shared


class Example(NamedTuple):
    instance: Instance
    label: Any = None  # FastFP's beams from the same start, in the supervised stage


def loss(plan: Plan, params: Any, example: Example) -> Array:
    """LOSS_1 if there is a label. Otherwise LOSS_2, or the method's own loss if it has one."""
    instance = example.instance
    _, history = plan.run(Shared(params), instance)
    users = instance.weights.size
    if example.label is not None:
        return linalg.abs2(history.beams[-1] - example.label).sum() / users
    if plan.method.learned and plan.method.learned.loss:
        network = updates.make_network(instance.channels, instance.weights)
        return plan.method.learned.loss(plan.architecture, params, network, history)
    return -history.wsr[-1] / users
