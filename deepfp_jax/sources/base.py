"""Numbered problems in three disjoint splits, whether drawn from a scenario or read from a file."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepfp_jax import objectives
from deepfp_jax.inputs import fields
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios.draws import Split, complex_normal, generator
from deepfp_jax.scenarios.mixed_conditions import Practice


class Case(NamedTuple):
    known: Problem
    true: Problem
    goal: dict[str, Any]  # `objective`, and the fields that `solve` takes, where given

    @property
    def objective(self) -> str:
        return self.goal.get("objective", objectives.SUM_RATE)

    @property
    def posed(self) -> Problem:
        """What the methods know, with the goal's arrays in it."""
        return self.known.with_goal(**fields.split_goal(self.goal)[1])


class Source:
    """A subclass defines `problems`, or `case` if there is a goal or the methods get estimates."""

    streams: int | None = None  # per user, or None for the default
    practice = Practice()

    def available(self, split: Split) -> int | None:
        """How many different problems the split has, or None for no end."""
        return None

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        """The first leading axis follows `indices`. A second, if any, is a band's frequency."""
        return self.case(split, indices).known

    def case(self, split: Split, indices: Sequence[int]) -> Case:
        problem = self.problems(split, indices)
        return Case(problem, problem, {})


def random_starts(
    problem: Problem, streams: int, seed: int, split: Split, indices: Sequence[int]
) -> np.ndarray:
    """The paper's start at full power, one per numbered problem and the same for every method."""
    cells, users, _, tx = problem.sizes
    shape = (cells, users, tx, streams)
    draws = np.stack([complex_normal(generator(seed, split, i, 1), shape) for i in indices])
    used = (abs(draws) ** 2).sum((-3, -2, -1))
    starts = draws * np.sqrt(problem.power / used)[..., None, None, None]
    return starts if len(problem.batch_shape) == 1 else starts[:, None]
