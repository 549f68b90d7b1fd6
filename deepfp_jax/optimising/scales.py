"""The sizes of the objective, the constraints and the variables, so that no unit matters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.optimising.goal import Values
from deepfp_jax.optimising.signals import Sent

Evaluate = Callable[[Sent], Values]
_PROBES, _SHAKE = 3, 0.3
# Where a constraint's sides both tend to zero, these shares of its range count as nothing.
_OF_VARIABLES, _OF_STREAMS = 1e-3, 1e-9
_ALLOWANCE = 5e-5  # of that nothing
_MOST_SLOPE = 5  # over the change that shaking brings. Near a pole, a slope says little.


class Scales(NamedTuple):
    objective: Array  # what it changes by, if everything that is sent changes by its own size
    variables: Array  # the change that matches that. It is infinite if no constraint tells.
    reach: Array  # what each constraint changes by
    violation: Array  # of each constraint, relative to its sides
    allowance: Array  # A bound of zero, as on a null, has no multiplier unless it gives this much.


def excess(values: Values) -> Array:
    """The amount by which each constraint is broken. An infinite bound is never near."""
    difference = values.low - values.high
    return jnp.where(difference == -jnp.inf, -1, difference)


def scales(evaluate: Evaluate, sent: Sent) -> Scales:
    values = evaluate(sent)
    shaken = jax.vmap(evaluate)(_shaken(sent))
    changes = jnp.nan_to_num(abs(excess(shaken) - excess(values)), posinf=0)
    by_powers, by_anything = changes.reshape(2, _PROBES, -1).mean(1)
    slopes = abs(jax.jacfwd(lambda x: excess(evaluate(sent._replace(variables=x))))(sent.variables))
    reach = by_powers + by_anything
    variables = _variable_sizes(slopes, reach, excess(values), sent.variables)
    steps = jnp.where(jnp.isfinite(variables), variables, abs(sent.variables))

    sides, by_variables = jnp.stack([abs(values.low), abs(values.high)]), slopes @ steps
    against_zero = (sides.min(0) == 0) * (by_powers + by_variables + _OF_STREAMS * by_anything)
    sizes = jnp.maximum(sides.max(0), jnp.maximum(against_zero, _OF_VARIABLES * by_variables))
    violation = jnp.where(excess(values) <= 0, 0, excess(values) / sizes)
    allowance = (sides.min(0) == 0) * _ALLOWANCE * _OF_STREAMS * by_anything
    steepest = _MOST_SLOPE * abs(shaken.objective - values.objective).max()
    objective = _objective_size(evaluate, sent, variables, steepest)
    return Scales(objective, variables, reach + by_variables, violation, allowance)


def _variable_sizes(slopes: Array, reach: Array, excess: Array, values: Array) -> Array:
    """The nearest constraint that ties a variable to the streams, or to another that is tied.

    A broken bound on the variables alone may call for more.
    """

    def nearest(reach: Array) -> Array:
        spans = (reach + abs(excess))[:, None] / slopes
        return jnp.where(slopes * reach[:, None] > 0, spans, jnp.inf).min(0, initial=jnp.inf)

    direct = nearest(reach)
    chained = nearest(reach + slopes @ jnp.nan_to_num(direct, posinf=0))
    tied = jnp.where(jnp.isinf(direct), chained, direct)
    is_broken = ((reach == 0) & (excess > 0))[:, None] & (slopes > 0)
    needed = jnp.where(is_broken, excess[:, None] / slopes, 0).max(0, initial=0)
    return jnp.maximum(jnp.where(jnp.isinf(tied) & (needed > 0), abs(values), tied), needed)


def _objective_size(evaluate: Evaluate, sent: Sent, variables: Array, steepest: Array) -> Array:
    """To first order, and to second for a goal that is met where its slope is zero."""
    slopes, bend = jax.linearize(jax.grad(lambda x: evaluate(x).objective), sent)
    of_streams = jnp.sqrt(linalg.abs2(slopes.streams).sum() * sent.spent.sum())
    of_powers = abs(slopes.rates * sent.rates).sum() + abs(slopes.spent * sent.spent).sum()
    first = of_powers + jnp.fmin(of_streams, steepest)

    # A free variable's value may be a mere offset, so it counts only if nothing else does.
    tied = jnp.nan_to_num(variables, posinf=0)
    steps = jnp.where(first + abs(slopes.variables) @ tied > 0, tied, abs(sent.variables))
    moves = sent._replace(variables=steps)
    second = abs(sum((x * move).real.sum() for x, move in zip(bend(moves), moves, strict=True)))
    return jnp.maximum(first + abs(slopes.variables) @ steps, jnp.nan_to_num(second, posinf=0))


def _shaken(sent: Sent) -> Sent:
    """Several with other powers, and then as many in which even what was zero has changed."""
    rng = np.random.default_rng(0)

    def shaken(x: Array, shape: tuple[int, ...], noise: np.ndarray) -> Array:
        factors = 1 + _SHAKE * rng.uniform(0.5, 1.5, (_PROBES, *shape))
        size = _SHAKE * jnp.sqrt(linalg.abs2(x).mean())
        return jnp.concatenate([x * factors, x + size * noise])

    positive = (shaken(x, x.shape, rng.uniform(0.5, 1.5, (_PROBES, *x.shape))) for x in sent[:2])
    noise = rng.normal(size=(_PROBES, *sent.streams.shape, 2)) @ [1, 1j]
    streams = shaken(sent.streams, (len(sent.streams), 1), noise)
    return Sent._make([*positive, streams, jnp.tile(sent.variables, (2 * _PROBES, 1))])
