"""Small networks cut from a large one: a station and its strongest neighbours."""

from collections.abc import Sequence

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.problem import Problem, has_channel
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.sources.base import Source

_STREAM = 40  # of random numbers, apart from those of the channels and the starts


class Neighbourhoods(Source):
    """Drawing a large network takes long, so each gives as many cuts as would cover it once."""

    def __init__(self, inner: Source, size: int, seed: int) -> None:
        first = inner.problems("validation", [0])
        if first.served_by is not None:
            raise InputError(
                "--neighbourhood would cut through the clusters of joint transmission; leave it out"
            )
        self.inner, self.size, self.seed, self.streams = inner, size, seed, inner.streams
        self.cuts = -(-first.stations // size)
        self._kept: tuple[tuple[Split, int], list[Problem]] | None = None

    def available(self, split: Split) -> int | None:
        return None if (whole := self.inner.available(split)) is None else whole * self.cuts

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        parts = [self._cuts_of(split, n // self.cuts)[n % self.cuts] for n in indices]
        names = ("channels", "power", "noise", "weights")
        return Problem(*(np.stack([getattr(x, name) for x in parts]) for name in names))

    def _cuts_of(self, split: Split, number: int) -> list[Problem]:
        if self._kept is None or self._kept[0] != (split, number):
            whole = self.inner.problems(split, [number])
            rng = generator(self.seed, split, number, _STREAM)
            self._kept = (
                (split, number),
                cut(whole, rng.permutation(whole.stations)[: self.cuts], self.size),
            )
        return self._kept[1]


def cut(whole: Problem, centres: np.ndarray, size: int) -> list[Problem]:
    """Of a batch of one. A neighbour is as strong as what it and the centre cause each other.

    Each other station adds its mean gain times its budget to the noise, if it has users.
    """
    channels = np.asarray(whole.channels)[0]
    cells, users, _, rx, tx = channels.shape
    power = np.broadcast_to(whole.power, (1, cells))[0]
    noise, weights = (
        np.broadcast_to(x, (1, cells, users))[0] for x in (whole.noise, whole.weights)
    )
    sends = has_channel(channels, None, np).any(-1)
    # As `mean_gains`, but without its copies of the whole network, which slow each step.
    heard = np.vecdot(channels, channels).real.sum(-1, dtype=float) / (rx * tx) * power * sends
    coupling = (heard / noise[..., None]).sum(1)
    coupling = np.where(np.eye(cells), np.inf, coupling + coupling.T)

    def around(centre: int) -> Problem:
        kept, rest = np.split(np.argsort(-coupling[centre], kind="stable"), [size])
        links = channels[np.ix_(kept, np.arange(users), kept)]
        return Problem(
            links, power[kept], noise[kept] + heard[kept][..., rest].sum(-1), weights[kept]
        )

    return [around(centre) for centre in centres]
