"""What a compiled program takes: one scaled problem, and what its batch shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.algorithms.base import Params
from deepfp_jax.conditions import clusters
from deepfp_jax.core import separation, thinning, updates
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.inputs import fields
from deepfp_jax.objectives.base import Goal, Objective
from deepfp_jax.solution import Values


class Instance(fields.record("channels", "start", "shares", "present", "stations", "links")):  # type: ignore[misc]
    """One problem at power = noise = 1, with its fields under their own names.

    Attributes:
      start: the beams to start from or to score, or the number of a random draw.
      shares: each subcarrier's share of its subband.
      present: the users in a cell before padding.
      stations: those of each cell's cluster, under joint transmission.
      links: the station of each link, if the network is not dense.
    """

    def network(self, links: int | None = None) -> Network:
        """With `links`, each user keeps that many, and the others count as noise."""
        own = jax.tree.map(jnp.asarray, self._replace(start=None, present=None))._asdict()
        given = {name: x for name, x in own.items() if x is not None}
        whole = updates.make_network(**given)
        return whole if links is None else thinning.strongest_links(whole, links)

    def of_users(self, users: Array) -> "Instance":
        """The problem of these users `[cell, user]` alone."""
        cell = jnp.arange(len(users))[:, None]
        own = {
            name: jnp.asarray(x)[cell, users]
            for name, x in self._asdict().items()
            if x is not None and (fields.has_users(name) or name == "links")
        }
        return self._replace(channels=jnp.asarray(self.channels)[..., cell, users, :, :, :], **own)

    def given(self, network: Network) -> Beams:
        beams = jnp.asarray(self.start)
        return beams if network.clusters is None else clusters.beams_of(network.clusters, beams)

    def goal(self, objective: Objective, network: Network) -> Goal:
        own = {name: x for name, x in self._asdict().items() if name in fields.FIELDS}
        own, cost = jax.tree.map(jnp.asarray, own), None
        if self.power_cost is not None:
            cost = clusters.spread(network.clusters, own["power_cost"][:, None])
        return Goal(objective, updates.reachable(network), cost, **own)


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    params: Params | None = None
    key: "Values | None" = None
    tol: "Values | None" = None


def score(_: Shared, instance: Instance) -> tuple[Array]:
    """The rates of the beams in `instance.start`, as they are."""
    network = instance.network()
    return (updates.user_rates(network, updates.receive(network, instance.given(network))),)


def separate(_: Shared, instance: Instance) -> separation.Separated:
    """The rotation, the receivers and the SINRs of the beams in `instance.start`."""
    network = instance.network()
    return separation.separate(network, instance.given(network))
