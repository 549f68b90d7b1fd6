"""Training and validation data as a pure function of the step, which makes resuming exact."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepfp_jax.models import Model
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.solving import planning
from deepfp_jax.solving.api import solve
from deepfp_jax.solving.driver import Plan
from deepfp_jax.solving.scaling import Batch
from deepfp_jax.sources.base import Source, random_starts
from deepfp_jax.training.config import Schedule
from deepfp_jax.training.losses import Example

# Single precision gives useful gradients up to about this peak SNR, in most problems of a source.
_SINGLE_MAX_GAIN = 1e7


class Feed:
    """Everything that training needs from one source."""

    def __init__(self, source: Source, model: Model, schedule: Schedule) -> None:
        self.source, self.schedule = source, schedule
        self.method = model.architecture.method
        size = min(schedule.validation_size, source.available("validation") or np.inf)
        self.validation = source.problems("validation", range(int(size)))
        plan, _, _ = planning.make_plan(
            self.validation, self.method, streams=source.streams, model=model
        )
        self.start = plan.start
        self.plan: Plan = dataclasses.replace(plan, start="given") if self.is_random else plan
        gains = Batch(self.validation, None, np).peak_gains()
        self.double = bool(np.quantile(gains, 0.8) > _SINGLE_MAX_GAIN)
        self._labels: np.ndarray | None = None

    @property
    def is_random(self) -> bool:
        return self.start == "random"

    def examples(self, turn: int, supervised: bool) -> Example:
        """The batch of this source's `turn`-th step. Labelled problems recur; others are fresh."""
        size = self.schedule.batch_size
        indices = np.arange(turn * size, (turn + 1) * size)
        if not supervised:
            return Example(self._instances(indices))
        if self._labels is None:
            self._labels = self._label(np.arange(self.schedule.labels))
        indices %= self.schedule.labels
        return Example(self._instances(indices), self._labels[indices])

    def validate(self, model: Model) -> float:
        """The mean weighted sum rate on the validation set."""
        indices = range(self.validation.batch_shape[0])
        solution = solve(
            self.validation,
            self.method,
            self.plan.streams,
            init=self._starts(self.validation, "validation", indices),
            model=model,
            precision="double" if self.double else None,
        )
        return float(solution.wsr.mean())

    def _starts(self, problem: Problem, split: Split, indices: Sequence[int]) -> Any:
        if not self.is_random:
            return None
        return random_starts(problem, self.plan.streams, self.schedule.seed, split, indices)

    def _instances(self, indices: np.ndarray) -> Any:
        problem = self.source.problems("train", indices.tolist())
        batch = Batch(problem, self._starts(problem, "train", indices.tolist()), np)
        return batch.scaled(batch.everything, self.double)

    def _label(self, indices: np.ndarray) -> np.ndarray:
        labels = []
        for chunk in np.array_split(indices, -(-len(indices) // 64)):
            problem = self.source.problems("train", chunk.tolist())
            start = self._starts(problem, "train", chunk.tolist())
            if start is None:
                start = solve(
                    problem, {"matched": "mrt"}.get(self.start, self.start), self.plan.streams
                ).beamformers
            batch = Batch(problem, solve(problem, "fastfp", init=start).beamformers, np)
            labels.append(batch.scaled(batch.everything, self.double).start)
        return np.concatenate(labels)
