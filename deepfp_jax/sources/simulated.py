"""Scenarios as sources."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from deepfp_jax.problem import Problem
from deepfp_jax.scenarios import mixed
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.hexagonal import Scenario, from_dbm


@dataclasses.dataclass(frozen=True)
class ScenarioSource:
    scenario: Scenario
    seed: int
    streams: int | None = None

    def available(self, split: Split) -> None:
        return None

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        scenario = self.scenario
        channels = np.stack([self._draw(generator(self.seed, split, i)) for i in indices])
        return Problem(channels, from_dbm(scenario.power_dbm), from_dbm(scenario.noise_dbm))

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.scenario.draw(rng)


@dataclasses.dataclass(frozen=True)
class BandSource(ScenarioSource):
    """Each numbered problem is a drop over a whole band."""

    band: Band = dataclasses.field(kw_only=True)

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.scenario.draw(rng, self.band)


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
