"""One iteration of `duality`: the dual uplink's beams, and a Newton step on all multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from deepfp_jax import linalg
from deepfp_jax.algorithms.duality import uplink
from deepfp_jax.algorithms.duality.optimality import Equations, Unknowns
from deepfp_jax.algorithms.duality.uplink import Costs, PerRow
from deepfp_jax.conditions import budgets
from deepfp_jax.core import updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.linalg import factorisations, reciprocal, scaled

# From a search on simulated networks at -10 to 40 dB. Steps and errors are in natural logarithms.
_FIRST_GAP = 0.05
_LAST_GAP = {"float32": 2e-5, "float64": 1e-9}
_MOST_SHRINK = 3.0  # of the gap in one step, less the largest error of the equations
_LONGEST_STEP = 3.0
_STEADY_STEPS, _GOLDEN_ANGLE = 10, 2.4
_RESTRAINT, _CONVEX_RESTRAINT = 0.05, 0.01
_DAMPING, _STEPS_TO_DOUBLE_DAMPING = 0.15, 12
_ERROR_PER_GAP = 10  # An error in the multipliers costs far less than its size.


class Memory(NamedTuple):
    at: Unknowns
    beams: Beams  # with the signals of the next iterate. They may exceed a limit.
    sinr: PerRow
    spread: PerRow  # each subcarrier's share of its stream's power in the dual uplink
    gap: Array  # of the last iterate
    steps: Array


def init(network: Network, point: Point) -> Memory:
    equations = Equations(network, point.beams)
    beams = jnp.where(equations.is_on.reshape(*point.beams.shape[:3], 1), point.beams, 0)
    sinr, gains = (equations.per_row(x) for x in (point.sinr, linalg.energy(point.combiners, -1)))
    power = updates.cell_power(beams).sum()
    at = equations.first(sinr, gains, power, _FIRST_GAP)
    spread = jnp.broadcast_to(equations.shares, sinr.shape)
    return Memory(at, beams, sinr, spread, jnp.ones_like(power), jnp.zeros_like(power))


def step(network: Network, point: Point, memory: Memory) -> tuple[Beams, Memory]:
    """Returns the beams of the present multipliers, within all limits, and the next multipliers."""
    equations, at = Equations(network, memory.beams), memory.at
    if (errors := uplink.errors(network, point)) is not None:
        equations.through_receivers(errors, memory.spread)
    beams, costs = steered(network, equations, point, memory)
    heard = equations.heard(at, costs, memory.spread)
    sinr = costs.signal * reciprocal(heard)
    # At an optimum, a subcarrier's multiplier is the slope of the rate in its noise.
    spread = equations.benefit(sinr) * memory.spread * reciprocal(heard)
    total = spread.sum(-1, keepdims=True)
    spread = jnp.where(total > 0, spread * reciprocal(total), memory.spread)

    move, error = _newton_step(equations, at, costs, heard, memory.steps)
    ahead = scaled(beams, jnp.exp(move.signal / 2).reshape(*beams.shape[:3], 1))
    new = jax.tree.map(jnp.add, at, move._replace(signal=at.signal))
    left = jnp.maximum(jnp.exp(at.gap), error / _ERROR_PER_GAP)
    memory = Memory(new, ahead, sinr, spread, left, memory.steps + 1)
    if network.antenna_power is None:
        return updates.scale_power(beams), memory
    return budgets.scale_down(beams, network.antenna_power, network.clusters), memory


def steered(
    network: Network, equations: Equations, point: Point, memory: Memory
) -> tuple[Beams, Costs]:
    channels = jnp.where(equations.is_on[:, None, None], uplink.rows(network, point), 0)
    powers, prices = jnp.exp(memory.at.uplink)[:, None] * memory.spread, equations.prices(memory.at)
    aims = 1 + reciprocal(memory.sinr)  # as in WMMSE's update
    return uplink.steer(network, channels, memory.beams, powers, aims, prices)


def _newton_step(
    equations: Equations, at: Unknowns, costs: Costs, heard: PerRow, steps: Array
) -> tuple[Unknowns, Array]:
    """The step that solves the equations for a smaller gap, and their largest error before it."""
    none, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, at))
    # Where the objective is not concave, growing damping ends most cycles.
    damping = _DAMPING * (1 + (steps / _STEPS_TO_DOUBLE_DAMPING) ** 2)
    longest, restraint = jnp.full_like(steps, _LONGEST_STEP), _RESTRAINT
    if equations.is_convex:
        # Where the rates level off in the power, steps overshoot. At one length they would cycle.
        longest *= jnp.where(steps > _STEADY_STEPS, jnp.exp(jnp.sin(_GOLDEN_ANGLE * steps)), 1)
        damping, restraint = jnp.minimum(damping, 2 * _DAMPING), _CONVEX_RESTRAINT

    def residuals(step: Array, restraint: Array | float) -> Array:
        moves = unflatten(step)
        found = equations.residuals(moves, damping, at, costs, heard)
        return ravel_pytree(equations.restrained(found, moves, restraint))[0]

    errors = residuals(none, 0.0)
    importance = equations.importance(at, costs.signal * reciprocal(heard))
    error = linalg.largest(abs(errors) * ravel_pytree(importance)[0])[0]
    jacobian = jax.jacfwd(residuals)(none, restraint * jnp.minimum(error, 1))
    shrink = jnp.minimum(
        jnp.maximum(_MOST_SHRINK - error, 0), at.gap - jnp.log(_LAST_GAP[none.dtype.name])
    )
    errors += ravel_pytree(unflatten(none)._replace(gap=shrink))[0]
    move = jnp.nan_to_num(-factorisations.solve(jacobian, errors), posinf=0, neginf=0)
    move /= jnp.maximum(1, linalg.largest(abs(move)) / (2 * longest))
    return unflatten(jnp.clip(move, -longest, longest)), error
