"""Numbered problems in three disjoint splits, whether drawn from a scenario or read from a file."""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from deepfp_jax.channels import mixed
from deepfp_jax.channels.scenarios import Scenario, Split, complex_normal, from_dbm, generator
from deepfp_jax.problem import Problem


class Source(Protocol):
    @property
    def streams(self) -> int | None:
        """Streams per user, or None for the default."""

    def available(self, split: Split) -> int | None:
        """How many different problems the split has, or None for no end."""

    def problems(self, split: Split, indices: Sequence[int]) -> Problem: ...


@dataclasses.dataclass(frozen=True)
class ScenarioSource:
    scenario: Scenario
    seed: int
    streams: int | None = None

    def available(self, split: Split) -> None:
        return None

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        scenario = self.scenario
        channels = np.stack([scenario.draw(generator(self.seed, split, i)) for i in indices])
        return Problem(channels, from_dbm(scenario.power_dbm), from_dbm(scenario.noise_dbm))


@dataclasses.dataclass(frozen=True)
class MixedSource:
    """One of the shapes of the `mixed` scenario."""

    part: int
    seed: int

    @property
    def streams(self) -> int:
        return mixed.SHAPES[self.part].streams

    def available(self, split: Split) -> None:
        return None

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        shape = mixed.SHAPES[self.part]
        draws = [mixed.draw(generator(self.seed, split, i, 2 + self.part), shape) for i in indices]
        channels, weights = map(np.stack, zip(*draws, strict=True))
        return Problem(channels, 1.0, 1.0, weights)


def random_starts(
    problem: Problem, streams: int, seed: int, split: Split, indices: Sequence[int]
) -> np.ndarray:
    """The paper's start at full power, one per numbered problem and the same for every method."""
    cells, users, _, tx = problem.sizes
    shape = (cells, users, tx, streams)
    draws = np.stack([complex_normal(generator(seed, split, i, 1), shape) for i in indices])
    used = (abs(draws) ** 2).sum((-3, -2, -1))
    return draws * np.sqrt(problem.power / used)[..., None, None, None]
