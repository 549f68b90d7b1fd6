"""Scenarios as sources."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepfp_jax.inputs import fields, units
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.inputs.masks import Rule
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios import mixed, mixed_conditions
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.cell_free import CellFree
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.hexagonal import Scenario
from deepfp_jax.sources.base import Case, Source


@dataclasses.dataclass(frozen=True)
class ScenarioSource(Source):
    scenario: Scenario | CellFree
    seed: int
    streams: int | None = None
    # For joint transmission. The stored caches of `reproduce` are keyed by the repr without it.
    rule: Rule | None = dataclasses.field(default=None, repr=False)

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        scenario = self.scenario
        channels = np.stack([self._draw(generator(self.seed, split, i)) for i in indices])
        levels, mask = units.linear([scenario.power_dbm, scenario.noise_dbm], "dbm"), None
        if self.rule is not None:  # A user keeps its stations over the band.
            band = tuple(range(1, channels.ndim - 5))
            mask = self.rule.mask(mean_gains(channels).mean(band, keepdims=True))
        return Problem(channels, *levels, served_by=mask)

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.scenario.draw(rng)


@dataclasses.dataclass(frozen=True)
class BandSource(ScenarioSource):
    """Each numbered problem is a drop over a whole band."""

    band: Band = dataclasses.field(kw_only=True)

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.scenario.draw(rng, self.band)


class MixedSource(Source):
    """One of the shapes of the `mixed` scenario."""

    def __init__(self, part: int, seed: int) -> None:
        self.part, self.seed, self.streams = part, seed, mixed.SHAPES[part].streams

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        shape = mixed.SHAPES[self.part]
        draws = [mixed.draw(generator(self.seed, split, i, 2 + self.part), shape) for i in indices]
        channels, weights = map(np.stack, zip(*draws, strict=True))
        return Problem(channels, 1.0, 1.0, weights)


class MixedConditionsSource(Source):
    """One of the parts of the `mixed-conditions` scenario. An estimate stands for the truth."""

    def __init__(self, number: int, seed: int) -> None:
        self.number, self.seed, self.part = number, seed, mixed_conditions.PARTS[number]
        self.practice, self.streams = self.part.practice, self.part.shape.streams

    def case(self, split: Split, indices: Sequence[int]) -> Case:
        generators = (generator(self.seed, split, i, 100 + self.number) for i in indices)
        draws = [mixed_conditions.draw(rng, self.part) for rng in generators]
        arrays: dict[str, Any] = {name: np.stack([d[name] for d in draws]) for name in draws[0]}
        channels, subband = arrays.pop("channels"), None
        if self.part.shape.subcarriers > 1:
            arrays, subband = {name: x[:, None] for name, x in arrays.items()}, channels.shape[1]
        arrays, goal = fields.split_goal(arrays)
        problem = Problem(channels, 1.0, 1.0, subband=subband, **arrays)
        return Case(problem, problem, goal | {"objective": self.part.objective})
