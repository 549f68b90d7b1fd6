"""What a compiled program takes: one scaled problem, and what its batch shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax import linalg, separation, updates
from deepfp_jax.algorithms.base import Params
from deepfp_jax.conditions import clusters
from deepfp_jax.conditions.objectives import Goal
from deepfp_jax.solution import Values
from deepfp_jax.updates import Beams, Network


class Instance(NamedTuple):
    """One problem at power = noise = 1.

    `start` is beams, or the index of a random draw. `present` counts a cell's users before padding.
    """

    channels: Values
    weights: Values
    start: "Values | None"
    shares: "Values | None" = None
    error: "Values | None" = None
    limits: "Values | None" = None
    floors: "Values | None" = None
    caps: "Values | None" = None
    present: "Values | None" = None
    stations: "Values | None" = None  # of each cell's cluster, under joint transmission

    def network(self) -> Network:
        own = jax.tree.map(jnp.asarray, self)
        return updates.make_network(
            own.channels, own.weights, own.shares, own.error, own.limits, own.stations
        )

    def given(self, network: Network) -> Beams:
        beams = jnp.asarray(self.start)
        return beams if network.clusters is None else clusters.beams_of(network.clusters, beams)

    def goal(self, objective: str, network: Network) -> Goal:
        own = jax.tree.map(jnp.asarray, self)
        return Goal(objective, own.weights, updates.reachable(network), own.floors, own.caps)


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    params: Params | None = None
    key: "Values | None" = None
    tol: "Values | None" = None


@linalg.full_precision
def score(_: Shared, instance: Instance) -> Array:
    """The rates of the beams in `instance.start`, as they are."""
    network = instance.network()
    return updates.user_rates(network, updates.receive(network, instance.given(network)))


@linalg.full_precision
def separate(_: Shared, instance: Instance) -> separation.Separated:
    """Of the beams in `instance.start`."""
    network = instance.network()
    return separation.separate(network, instance.given(network))
