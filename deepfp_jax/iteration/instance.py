"""What a compiled program takes: one scaled problem, and what its batch shares."""

from typing import Any, NamedTuple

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


@fields.with_more
class Instance(NamedTuple):
    """One problem at power = noise = 1. `FIELDS` describes the arrays without a comment."""

    channels: Values
    weights: Values
    start: "Values | None" = None  # the beams to start from or to score, or a random draw's number
    shares: "Values | None" = None  # each subcarrier's share of its subband
    present: "Values | None" = None  # the users in a cell before padding
    stations: "Values | None" = None  # those of each cell's cluster, under joint transmission
    links: "Values | None" = None  # the station of each link, if the network is not dense
    antennas: "Values | None" = None  # the true N_t, if the channels are those in their span
    csi_error: "Values | None" = None
    antenna_power: "Values | None" = None
    min_rate: "Values | None" = None
    max_rate: "Values | None" = None
    max_streams: "Values | None" = None
    ranks: "Values | None" = None
    power_cost: "Values | None" = None
    more: dict[str, Values] | None = None  # further rows of `FIELDS`

    def network(self, links: int | None = None) -> Network:
        """With `links`, each user keeps that many, and the others count as noise."""
        own = fields.by_name(self._replace(start=None, present=None))
        make: Any = updates.make_uplink if "received_by" in own else updates.make_network
        whole = make(**jax.tree.map(jnp.asarray, own))
        return whole if links is None else thinning.strongest_links(whole, links)

    def of_users(self, users: Array) -> "Instance":
        """The problem of these users `[cell, user]` alone."""
        cell, own = jnp.arange(len(users))[:, None], fields.by_name(self)
        for name in (n for n in own if fields.has_users(n) or n == "links"):
            own[name] = jnp.asarray(own[name])[cell, users]
        own["channels"] = jnp.asarray(self.channels)[..., cell, users, :, :, :]
        return fields.filled(Instance, **own)

    def given(self, network: Network) -> Beams:
        beams = jnp.asarray(self.start)
        return beams if network.clusters is None else clusters.beams_of(network.clusters, beams)

    def goal(self, objective: Objective, network: Network) -> Goal:
        own = {n: jnp.asarray(x) for n, x in fields.by_name(self).items() if n in fields.FIELDS}
        if self.power_cost is not None:
            own["antenna_cost"] = clusters.spread(network.clusters, own["power_cost"][:, None])
        return fields.filled(Goal, objective=objective, reachable=updates.reachable(network), **own)


class Shared(NamedTuple):
    """What all problems of a batch have in common."""

    params: Params | None = None
    key: "Values | None" = None
    tol: "Values | float | None" = None
    stragglers: "Values | None" = None  # the share of problems under a `vmap` that may be postponed


def score(_: Shared, instance: Instance) -> tuple[Array]:
    """The rates of the beams in `instance.start`, as they are."""
    network = instance.network()
    return (updates.user_rates(network, updates.receive(network, instance.given(network))),)


def separate(_: Shared, instance: Instance) -> separation.Separated:
    """The rotation, the receivers and the SINRs of the beams in `instance.start`."""
    network = instance.network()
    return separation.separate(network, instance.given(network))
