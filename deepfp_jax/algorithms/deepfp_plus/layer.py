"""One layer of `deepfp-plus`, and what it hands to the next."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Architecture, Init
from deepfp_jax.algorithms.deepfp_plus import base_step, features, joint
from deepfp_jax.algorithms.deepfp_plus.base_step import Memory, Solve
from deepfp_jax.algorithms.deepfp_plus.block import Block, bounded, first_state, pool
from deepfp_jax.conditions import budgets
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import scaled

_FIRST_DROP = 4.0  # in log amplitude, before training
_LOWEST_LEVEL = -10.0  # a cell's log amplitude
_PRICE_RANGE = 5.0  # in log price


class Layer(nn.Module):
    architecture: Architecture

    @nn.compact
    def __call__(self, network: Network, point: Point, memory: Memory) -> tuple[Beams, Memory]:
        if network.clusters is None:
            return self.step(network, point, memory, base_step.solve)
        return joint.step(self.step, network, point, memory)

    @nn.nowrap
    def step(
        self, network: Network, point: Point, memory: Memory, solve: Solve
    ) -> tuple[Beams, Memory]:
        state, previous, handicap, prices, offsets = memory
        if network.targets is not None:
            weights = updates.user_weights(network) * jnp.exp(offsets)
            network = updates.reweighted(
                network, weights * linalg.reciprocal(linalg.largest(weights.ravel()))
            )
        eta = inverses.closed_form_multiplier(network, point)
        seen = features.before_solve(network, point, eta)
        graph, targets = seen.graph, features.of_targets(network.targets, seen)

        inputs = [seen.features, targets]
        state, (inside, outside, log_eta) = Block(3, name="before")(state, inputs, graph)
        eta *= jnp.exp(bounded(2 * pool(graph, log_eta), 8))
        solved = solve(network, point, eta, bounded(inside, 3), bounded(outside, 3), prices)
        old, plain = updates.fill_power(point.beams), updates.fill_power(solved.beams)
        growth = bounded(_level(solved.beams, None) - _level(point.beams, None), 4)

        change = features.after_solve(seen.sinr, old, previous, plain, solved.leverage)
        crowding = features.crowding(seen, solved.hat, solved.leverage)
        more = [growth[:, None, None], solved.breadth - solved.leverage]
        inputs = [change, crowding.features, features.stacked([*map(features.arcsinh, more)])]
        gap, grown = change[:2].reshape(2, *seen.sinr.shape)
        state, after = Block(11, name="after")(state, inputs, graph, crowding)
        if network.targets is not None or self.is_initializing():
            inputs, shortfall = [targets, change[:3]], targets[0].reshape(gap.shape)
            state, steered = Block(15, name="goal")(state, inputs, graph)
            to_target, offset, offset_per_gap, offset_per_target = steered[11:]
            after = (after + steered[:11]).at[0].add(to_target * shortfall)
            offset += offset_per_gap * gap + offset_per_target * shortfall
            offsets = jnp.clip(offsets + bounded(offset.mean(-1), 3), -12, 12)
        gain, per_gap, per_growth, relax, momentum, rise, rise_per_growth, reach, decay = after[:9]

        if network.targets is None:  # A goal may owe a rate to any user.
            gain += (after[9] - _FIRST_DROP) * crowding.spare + 2 * after[10] * seen.most_harmful
        gain += per_gap * gap + per_growth * grown
        gain = jnp.where(seen.weight > 0, handicap * jnp.exp(bounded(gain, 4)), 0)
        beams = (
            plain
            + scaled(linalg.minus(plain, old), bounded(relax, 3)[..., None])
            + scaled(linalg.minus(old, previous), bounded(momentum, 2)[..., None])
        )
        beams = scaled(beams, gain[..., None])
        level = _level(point.beams, network.antenna_power) + _level(beams, None)
        level += pool(graph, rise) + pool(graph, rise_per_growth) * growth
        if prices is None or network.antenna_power is None:
            beams = updates.fill_power(beams)
        else:
            prices = _moved(
                prices, beams, network.antenna_power, pool(graph, reach), pool(graph, decay)
            )
            beams = budgets.fill(beams, network.antenna_power)
        beams = scaled(beams, jnp.exp(jnp.clip(level, _LOWEST_LEVEL, 0))[:, None, None, None])
        return beams, Memory(state, old, jnp.ones_like(handicap), prices, offsets)


def _level(beams: Beams, limits: Array | None) -> PerCell:
    """The log amplitude, against the budget or the tightest limit."""
    return jnp.log(budgets.used(beams, limits) + features.TINY) / 2


def _moved(prices: Array, beams: Beams, limits: Array, reach: PerCell, decay: PerCell) -> Array:
    step = jnp.log(dual_ascent.next_prices(prices, beams, limits) / prices)
    logs = (1 - bounded(decay, 1))[:, None] * jnp.log(prices)
    logs += (1 + bounded(2 * reach, 4))[:, None] * step
    logs = jnp.minimum(logs, 2 * _PRICE_RANGE)
    return jnp.exp(jnp.maximum(logs, jnp.maximum(linalg.largest(logs), 0) - _PRICE_RANGE))


def memory(architecture: Architecture) -> Init:
    def init(network: Network, point: Point) -> Memory:
        if network.clusters is not None:
            first = joint.first_prices(network, point)
            return init(*joint.as_one_cell(network, point, first))._replace(prices=first)
        offsets = jnp.zeros_like(updates.user_weights(network))
        state = first_state(architecture.hidden, point.beams)
        handicap = base_step.duplicate_handicap(network)
        if network.targets is not None:  # A goal may need a rate for each of two identical users.
            handicap = jnp.ones_like(handicap)
        prices = dual_ascent.first_prices(network, point)
        return Memory(state, updates.fill_power(point.beams), handicap, prices, offsets)

    return init
