"""One layer of `deepfp-plus`, and what it hands to the next."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import Architecture, Init
from deepfp_jax.algorithms.deepfp_plus import base_step, changes, features, joint, mixing
from deepfp_jax.algorithms.deepfp_plus.base_step import Memory, Solve
from deepfp_jax.algorithms.deepfp_plus.block import Block, first_state
from deepfp_jax.algorithms.deepfp_plus.features import TARGET_FEATURES, bounded, pool
from deepfp_jax.conditions import budgets
from deepfp_jax.core import dual_ascent, inverses, updates
from deepfp_jax.core.updates import Beams, Network, PerCell, Point
from deepfp_jax.linalg import scaled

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
        state, previous, handicap, prices, offsets, gains = memory
        if network.targets is not None:
            weights = updates.user_weights(network) * jnp.exp(offsets)
            network = updates.reweighted(
                network, weights * linalg.reciprocal(linalg.largest(weights.ravel()))
            )
        eta = inverses.closed_form_multiplier(network, point)
        seen = features.before_solve(network, point, eta, gains or features.gains_of(network))
        graph, inputs, absent = seen.graph(network.links), seen.features, TARGET_FEATURES
        targets = jnp.zeros_like(inputs[:TARGET_FEATURES])
        if network.targets is not None:
            targets, absent = features.of_targets(network.targets, seen), 0
            inputs = jnp.concatenate([inputs, targets])

        before = Block(3, absent=absent, name="before")
        state, (inside, outside, log_eta) = before(state, inputs, graph)
        eta *= jnp.exp(bounded(2 * pool(seen.activity, log_eta), 8))
        solved = solve(network, point, eta, bounded(inside, 3), bounded(outside, 3), prices)

        change = changes.after_solve(seen, point.beams, previous, solved)
        state, after = Block(11, name="after")(state, change.features, graph, change.crowding)
        if network.targets is not None or self.is_initializing():
            gap, shortfall = (x[0].reshape(seen.sinr.shape) for x in (change.features, targets))
            inputs = jnp.concatenate([targets, change.features[:3]])
            state, steered = Block(15, name="goal")(state, inputs, graph)
            to_target, offset, offset_per_gap, offset_per_target = steered[11:]
            after = (after + steered[:11]).at[0].add(to_target * shortfall)
            offset += offset_per_gap * gap + offset_per_target * shortfall
            offsets = jnp.clip(offsets + bounded(offset.mean(-1), 3), -12, 12)

        limits = network.antenna_power
        parts = mixing.Parts(
            corrections=after,
            changes=change.features,
            old=change.old,
            plain=change.plain,
            previous=previous,
            growth=change.growth,
            used=budgets.used(point.beams, limits),
            weight=seen.weight,
            activity=seen.activity,
            handicap=handicap,
            # A goal may owe a rate to any user.
            spare=change.crowding.spare if network.targets is None else None,
            most_harmful=seen.most_harmful,
        )
        beams, amplitude = mixing.mixed(parts, fills=prices is None or limits is None)
        if prices is not None and limits is not None:
            prices = _moved(prices, beams, limits, *(pool(seen.activity, x) for x in after[7:9]))
            beams = scaled(budgets.fill(beams, limits), amplitude[:, None, None, None])
        handicap = jnp.maximum(handicap, 1)  # All ones, in one operation fewer than `ones_like`.
        return beams, Memory(state, change.old, handicap, prices, offsets, gains)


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
            of_one_cell = init(*joint.as_one_cell(network, point, first))
            return of_one_cell._replace(prices=first, gains=None)
        offsets = jnp.zeros_like(updates.user_weights(network))
        state = first_state(architecture.hidden, point.beams)
        handicap = jnp.broadcast_to(base_step.duplicate_handicap(network), point.beams.shape[:3])
        if network.targets is not None:  # A goal may need a rate for each of two identical users.
            handicap = jnp.ones_like(handicap)
        prices, gains = dual_ascent.first_prices(network, point), features.gains_of(network)
        return Memory(state, updates.fill_power(point.beams), handicap, prices, offsets, gains)

    return init
