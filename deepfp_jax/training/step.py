"""One optimiser step, with the batch sharded over all devices of all hosts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Wrapped

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Params
from deepfp_jax.solving.runtime.placing import AXIS
from deepfp_jax.training.config import Schedule
from deepfp_jax.training.losses import Example, loss
from deepfp_jax.training.rollout import Rollout

_GROUPS, _GROUP_ENTRIES = range(16, 33), 2**16


class Gradient(NamedTuple):
    """Sums over the problems whose loss and gradient were finite."""

    direction: Params
    loss: Array
    used: Array
    mass: Array  # of the directions' norms


def make_optimiser(schedule: Schedule) -> optax.GradientTransformation:
    """Adam, with a short warm-up and a cosine decay in each stage."""
    first = schedule.supervised_steps
    stages = [
        optax.warmup_cosine_decay_schedule(
            schedule.learning_rate / 20, schedule.learning_rate, steps // 50, max(steps, 1)
        )
        for steps in (first, schedule.steps - first)
    ]
    return optax.adam(optax.join_schedules(stages, [first]), b2=0.99)


def problem_gradient(
    rollout: Rollout, params: Params, example: Example, plain: bool = False, group: int = 1
) -> Gradient:
    """Unless `plain`, it is at or near unit norm, so that no single problem steers the batch.

    With a `group`, the example holds that many problems, whose losses are added.
    """

    def total(params: Params) -> Array:
        one = functools.partial(loss, rollout, params)
        return jax.vmap(one)(example).sum() if group > 1 else one(example)

    value, gradient = jax.value_and_grad(total)(params)
    size = sum(linalg.abs2(leaf).sum() for leaf in jax.tree.leaves(gradient))
    finite = jnp.isfinite(value) & jnp.isfinite(size)
    learned = rollout.recipe.method.learned
    emphasis = 1 if plain else learned.tail_emphasis if learned else 0
    mass = jnp.where(finite, size ** (emphasis / 2), 0).astype(jnp.float32)
    scale = mass * linalg.inverse_sqrt(jnp.asarray(size))
    # For complex parameters `jax.grad` gives the conjugate of the ascent direction.
    direction = jax.tree.map(lambda g: jnp.where(finite, jnp.conj(g) * scale, 0), gradient)
    value = jnp.where(finite, value, 0).astype(jnp.float32)
    return Gradient(direction, value, group * finite.astype(jnp.int32), mass)


def gradient_program(rollout: Rollout, mesh: Mesh, plain: bool = False) -> Wrapped:
    def on_device(params: Params, examples: Example) -> Gradient:
        one = functools.partial(problem_gradient, rollout, params, plain=plain)
        if jax.default_backend() == "cpu":  # One problem at a time stays in cache.
            if plain and (group := _group_size(examples)) > 1:
                one = functools.partial(one, group=group)
                examples = jax.tree.map(lambda x: x.reshape(-1, group, *x.shape[1:]), examples)
            zero = Gradient(
                optax.tree.zeros_like(params), jnp.float32(0), jnp.int32(0), jnp.float32(0)
            )
            total, _ = lax.scan(lambda t, x: (optax.tree.add(t, one(x)), None), zero, examples)
        else:
            total = jax.tree.map(lambda x: x.sum(0), jax.vmap(one)(examples))
        return lax.psum(total, AXIS)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
        )
    )


def _group_size(examples: Example) -> int:
    """Small problems share the products with the weights, which take most of their time."""
    count, entries = len(channels := examples.instance.channels), channels[0].size
    fitting = (n for n in _GROUPS if count % n == 0 and n * entries <= _GROUP_ENTRIES)
    return max(fitting, default=1)


def apply(
    schedule: Schedule, params: Params, state: optax.OptState, gradient: Gradient
) -> tuple[Params, optax.OptState]:
    """Takes the step. If no problem gave a finite gradient, the parameters stay as they are."""
    mean = optax.tree.scale(linalg.reciprocal(gradient.mass), gradient.direction)
    change, state = make_optimiser(schedule).update(mean, state)
    return optax.tree.where(gradient.used > 0, optax.apply_updates(params, change), params), state
