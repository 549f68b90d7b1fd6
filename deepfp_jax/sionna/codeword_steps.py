"""WMMSE steps on one subband that lower sum price * loss, with the loss of `codewords`.

A user's price is the same in all subbands of a slot, so each subband is a problem of its own. A
step is WMMSE's, with a diagonal MSE weight W = price * d loss / d MSE in place of w (I + Gamma).
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax import linalg
from deepfp_jax.conditions import budgets, links, subbands
from deepfp_jax.core import active_streams, dual_ascent, inverses, modes, updates
from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.linalg import energy, scaled
from deepfp_jax.problem import amplitude
from deepfp_jax.sionna import codewords

# From a search on UMa validation drops, where a wide range around them did as well.
_STEPS, _MOMENTUM, _POWER_STEP = 3, 0.5, 0.2
_SEED = 0.3  # of the amplitude of the user's first stream


@dataclasses.dataclass(frozen=True)
class Steps:
    """The program. Its instance has the prices as `weights`, and the layers as `ranks`."""

    links: int | None
    modules = (__name__,)

    def __call__(self, _: Shared, instance: Instance) -> tuple[Array, Array]:
        """The beamformers at a budget of 1, and each stream's mean loss over the subband."""
        network = instance.network(self.links)
        first = _seeded(network, instance.given(network))

        def step(state: tuple[Beams, Beams, Array | None], _: None) -> tuple[tuple, None]:
            beams, previous, limit_prices = state
            ahead = _feasible(network, beams + _MOMENTUM * (beams - previous))
            new, limit_prices = _step(network, updates.receive(network, ahead), limit_prices)
            return (new, beams, limit_prices), None

        start = updates.receive(network, first)
        state = (first, first, dual_ascent.first_prices(network, start))
        last = lax.scan(step, state, length=_STEPS)[0][0]
        old, new = (codewords.loss(_sinr(x)) for x in (start, updates.receive(network, last)))
        is_better = (network.weights[..., None] * (new - old)).sum() < 0  # NaN is not.
        losses = subbands.mean(jnp.where(is_better, new, old), network.shares)
        beams = jnp.where(is_better, last, first)
        return linalg.adjoint(beams), jnp.where(energy(beams, -1) > 0, losses, 1)


def _seeded(network: Network, beams: Beams) -> Beams:
    """A layer that is wanted and off starts weakly on its eigenmode, if `max_streams` has room."""
    sizes = _SEED * amplitude(energy(beams[:, :, :1], -1), jnp)[..., None]
    seeds = scaled(linalg.unit(modes.strongest_modes(network, beams.shape[2]), -1), sizes)
    beams = jnp.where(energy(beams, -1, keepdims=True) > 0, beams, seeds)
    everyone = jnp.ones(beams.shape[:2], bool)
    return _feasible(network, active_streams.capped(network, beams, everyone))


def _step(network: Network, point: Point, limit_prices: Array | None) -> tuple[Beams, Array | None]:
    sinr = _sinr(point)
    slopes = codewords.loss_slope(sinr)
    roots = (jnp.sqrt(slopes) * (1 + sinr))[..., None]  # of W, without the price
    combiners = scaled(updates.update_y(point), roots)
    root = (roots * jnp.eye(sinr.shape[-1], dtype=roots.dtype)).astype(combiners.dtype)
    point = point._replace(combiners=combiners, root=root)
    if limit_prices is None:
        beams = inverses.exact_update(network, point)
    else:
        beams, limit_prices = dual_ascent.exact_update(network, point, limit_prices)
    benefit = subbands.total(network.weights[..., None] * slopes * sinr, network.shares)
    reliability = subbands.mean(sinr / (1 + sinr), network.shares)
    gains = jnp.exp(_POWER_STEP * reliability * _imbalance(network, point, benefit))
    return _feasible(network, scaled(beams, gains[..., None])), limit_prices


def _imbalance(network: Network, point: Point, benefit: Array) -> Array:
    """log(benefit / cost) of each stream's power, which WMMSE follows only slowly at high SINR."""
    leaked = updates.leaked(point).reshape(*point.sinr.shape, network.channels.shape[2], -1)
    formula = "cell receiver, cell receiver link own -> bs own"
    harm = links.contract(network.links, formula, network.weights, linalg.abs2(leaked).sum(2))
    harm, power = harm.reshape(benefit.shape), energy(point.beams, -1)
    # At a stationary point, the price of power takes up what is left of the cell's benefit.
    spare = jnp.maximum((benefit - harm).sum((1, 2)), 0) * linalg.reciprocal(power.sum((1, 2)))
    cost = harm + spare[:, None, None] * power
    return jnp.log(jnp.clip(benefit / jnp.maximum(cost, jnp.finfo(cost.dtype).tiny), 1 / 3, 3))


def _sinr(point: Point) -> Array:
    """Behind the LMMSE receiver: 1 / MSE - 1."""
    return jnp.maximum(1 / energy(point.root_inverse, -2) - 1, 0)


def _feasible(network: Network, beams: Beams) -> Beams:
    return budgets.scale_down(updates.scale_power(beams), network.antenna_power)
