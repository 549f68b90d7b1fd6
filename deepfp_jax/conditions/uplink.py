"""The uplink. Each user is a cell of its own, whose one receiver is the antennas of all stations.

The paper's equations then hold as they stand. All cells share one copy of the channels and of the
signals, and a user's combiner is zero at the stations that do not receive it. `antenna` counts the
antennas of all stations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from deepfp_jax.linalg import energy, scaled


class Listeners(NamedTuple):
    """Who receives whom. The users who have the same stations form a group.

    With as many groups as users, each user has its own.
    """

    mask: Array  # [user, bs], as ones and zeros
    stations: Array  # [group, slot], rising; -1 where a group has fewer than the largest
    error: Array | None  # [user, bs]: `csi_error`

    def noise(self, beams: Array) -> Array | None:
        """`[bs]`: the noise power that the errors add."""
        return None if self.error is None else energy(beams, (1, 2, 3)) @ self.error

    def gains(self, combiners: Array) -> Array:
        """The squared norm of each station's part of `[..., antenna]`."""
        return energy(combiners.reshape(*combiners.shape[:-1], self.mask.shape[1], -1), -1)

    def per_antenna(self, values: Array, antennas: int) -> Array:
        return jnp.repeat(values, antennas // self.mask.shape[1], -1)

    def by_group(self, signals: Array) -> Array:
        """From `[subcarrier, antenna, heard]` to `[subcarrier, group, own antenna, heard]`."""
        subcarriers, _, heard = signals.shape
        by_station = signals.reshape(subcarriers, self.mask.shape[1], -1, heard)
        taken = by_station[:, jnp.maximum(self.stations, 0)]
        taken = jnp.where(self.stations[..., None, None] < 0, 0, taken)
        return taken.reshape(subcarriers, len(self.stations), -1, heard)

    def wanted(self, streams: int, kind: jnp.dtype) -> Array:
        """Picks the streams whose filters each group needs."""
        users, every = len(self.mask), jnp.eye(len(self.mask) * streams, dtype=kind)
        return every.reshape(users, streams, -1) if len(self.stations) == users else every

    def by_user(self, filters: Array) -> Array:
        """Each user's own of `[subcarrier, group, wanted, own antenna]`, over all antennas."""
        (users, count), (subcarriers, groups, _, antennas) = self.mask.shape, filters.shape
        if groups < users:
            members = jax.nn.one_hot(self.stations, count, dtype=self.mask.dtype).sum(1)
            group = (members.sum(1) - 2 * self.mask @ members.T).argmin(1)  # the nearest
            filters = filters.reshape(subcarriers, groups, users, -1, antennas)
            filters = filters[:, group, jnp.arange(users)]
        own = filters.swapaxes(0, 1)
        own = own.reshape(*own.shape[:3], self.stations.shape[1], -1)
        slots = jnp.maximum(self.mask.cumsum(1).astype(jnp.int32) - 1, 0)
        spread = jnp.take_along_axis(own, slots[:, None, None, :, None], 3)
        return scaled(spread, self.mask[:, None, None, :, None]).reshape(*own.shape[:3], -1)


def arranged(channels: Array, listeners: Listeners) -> tuple[Array, Array]:
    """`Network.channels` and `Network.serving`, from `[*subcarrier, 1, bs, user, rx, tx]`."""
    count, users, rx, tx = channels.shape[-4:]
    shared = channels.reshape(-1, count, users, rx, tx).swapaxes(1, 2)
    serving = scaled(shared, listeners.mask[..., None, None]).swapaxes(0, 1)
    return shared.reshape(1, -1, users, count * rx, tx), serving.reshape(users, -1, count * rx, tx)
