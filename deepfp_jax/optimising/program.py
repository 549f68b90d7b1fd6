"""What is compiled: all starts of one problem, and the best of their answers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from deepfp_jax import linalg
from deepfp_jax.conditions import subbands
from deepfp_jax.iteration import packing
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.optimising import rounds
from deepfp_jax.optimising.goal import Goal, Point, Values
from deepfp_jax.optimising.signals import Sent, Signals, Unknowns
from deepfp_jax.optimising.survey import Found, Task

_FAINT = 1e-4  # of the noise, or of the start's power
_POWER_RANGE_DB = 30  # among the streams of a further start


class Settings(NamedTuple):
    """They are the same for all problems, and changing their values compiles nothing."""

    captured: list[Any]
    variables: Any  # their start
    starts: Any
    iterations: Any
    tol: Any


class Draw(NamedTuple):
    instance: Instance
    power: Any  # [bs]
    extra: Any  # the start of the extra streams, as in `Point.precoder`
    data: Any


class Answer(NamedTuple):
    point: Point
    value: Any
    violation: Any
    is_stationary: Any
    steps: Any


@dataclasses.dataclass(frozen=True)
class Program:
    goal: Goal
    users: tuple[int, ...]  # the shape of the rates
    cancelled: bool
    modules = (__name__,)

    def __call__(self, shared: Shared, draw: Draw) -> Answer:
        settings: Any = packing.unpacked(shared.params)  # type: ignore[arg-type]
        instance: Any = draw.instance
        network = instance.network()
        limits, tx = instance.antenna_power, instance.channels.shape[-1]
        live = jnp.tile(draw.power[:, None] > 0, tx) & (True if limits is None else limits > 0)
        channels = subbands.as_receivers(instance.channels, network.shares)
        signals = Signals(network, channels, limits, live.astype(float), self.cancelled)
        amplitudes = jnp.repeat(jnp.sqrt(draw.power), tx)
        variables, unravel = ravel_pytree(settings.variables)

        def point_of(sent: Sent) -> Point:
            precoder = linalg.adjoint(linalg.scaled(sent.streams, amplitudes))
            power = draw.power * sent.spent.sum(-1)
            return Point(sent.rates.reshape(self.users), precoder, power, unravel(sent.variables))

        def evaluate(sent: Sent) -> Values:
            return self.goal(settings.captured, point_of(sent), draw.data)

        extra = linalg.adjoint(draw.extra) * linalg.reciprocal(amplitudes)
        given = Unknowns(instance.given(network), extra, variables.astype(float))
        key = jax.random.wrap_key_data(jnp.asarray(shared.key), impl="threefry2x32")

        def one_more(number: Array, before: tuple[Found, Array]) -> tuple[Found, Array]:
            task, start = Task(signals, evaluate, settings.tol), _start(signals, given, number, key)
            found = rounds.from_start(task, start, settings.iterations)
            return optax.tree.where(found[0].beats(before[0]), found, before)

        first = Found.nothing(signals.within_budgets(given)), jnp.int32(0)
        best, steps = lax.fori_loop(0, settings.starts, one_more, first)
        point = point_of(signals.sent(best.unknowns)._replace(rates=best.rates))
        return Answer(point, best.value, best.violation, best.is_stationary, steps)


def _start(signals: Signals, given: Unknowns, number: Array, key: Array) -> Unknowns:
    """The given one with no stream quite off, then one of equal powers, and then random ones."""
    sizes = [given.beams.size, given.extra.size]
    keys = jax.random.split(jax.random.fold_in(key, number))
    noises = jnp.split(jax.random.normal(keys[0], (sum(sizes),), complex), sizes[:1])
    count = given.beams.size // given.beams.shape[-1]
    falls = jax.random.uniform(keys[1], (count + len(given.extra),), float, 0, _POWER_RANGE_DB)
    amplitudes = jnp.split(10 ** ((falls.min() - falls) * (number > 1) / 20), [count])
    total = signals.sent(given).spent.sum()
    peak_snr = linalg.abs2(signals.channels).sum(-1).max()
    faint = jnp.sqrt(_FAINT * jnp.minimum(jnp.where(total > 0, total, 1), 1 / peak_snr))

    def started(streams: Array, noise: Array, amplitudes: Array) -> Array:
        if not streams.size:
            return streams
        noise = linalg.unit(noise.reshape(streams.shape), -1)
        is_off = linalg.energy(streams, -1, keepdims=True) < faint**2
        seeded = jnp.where(is_off, faint * noise, streams)
        turned = jnp.where(number % 2 == 1, linalg.unit(seeded, -1), noise)
        return jnp.where(number == 0, seeded, turned * amplitudes.reshape(is_off.shape))

    return Unknowns._make([*map(started, given[:2], noises, amplitudes), given.variables])
