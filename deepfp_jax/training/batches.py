"""Training and validation data as a pure function of the step, which makes resuming exact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepfp_jax.algorithms.models import Model
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.solving import forecast, planning
from deepfp_jax.solving.api import solve
from deepfp_jax.solving.scaling import Batch
from deepfp_jax.sources import scoring
from deepfp_jax.sources.base import Case, Source, random_starts
from deepfp_jax.training.config import Schedule
from deepfp_jax.training.losses import Example
from deepfp_jax.training.rollout import Rollout

# Single precision gives useful gradients up to about this peak SNR, in most problems of a source.
_SINGLE_MAX_GAIN = 1e7
_ONE_VARIED_START_IN = 4
_GUIDE_ITERATIONS = 60
_CLOSED_FORMS = {"matched": "mrt", "rzf-modes": "rzf"}  # Other starts have their method's name.


class Feed:
    """Everything that training needs from one source."""

    def __init__(self, source: Source, model: Model, schedule: Schedule) -> None:
        self.source, self.schedule = source, schedule
        self.method = model.architecture.method
        size = min(schedule.validation_size, source.available("validation") or np.inf)
        self.validation = case = source.case("validation", range(int(size)))
        plan, _, _ = planning.make_plan(
            case.posed,
            self.method,
            streams=source.streams,
            model=model,
            objective=case.objective,
        )
        self.start, self.practice = plan.recipe.start, source.practice
        recipe = plan.recipe._replace(start="given") if self.is_random else plan.recipe
        if self.practice.again:
            recipe = recipe._replace(iterations=recipe.iterations * 3 // 2)
        self.rollout = Rollout(recipe, plan.objective, plan.streams)
        gains = forecast.peak_gains(Batch(case.known, None, np))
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
            attempts = np.where(indices % _ONE_VARIED_START_IN, 0, indices).astype(np.uint32)
            case, instance = self._fresh(indices)
            varied = attempts if self.practice.varied_starts else None
            return Example(instance, None, varied, self._guide(case))
        if self._labels is None:
            self._labels = self._label(np.arange(self.schedule.labels))
        indices %= self.schedule.labels
        return Example(self._fresh(indices)[1], self._labels[indices], None, None)

    def validate(self, model: Model) -> float:
        """The mean of the objective on the validation set."""
        problem = self.validation.known
        indices = range(problem.batch_shape[0])
        solution = solve(
            problem,
            self.method,
            self.rollout.streams,
            init=self._starts(problem, "validation", indices),
            model=model,
            precision="double" if self.double else None,
            **self.validation.goal,
        )
        return float(scoring.on_true_channels(self.validation, solution)[1].utility.mean())

    def _starts(self, problem: Problem, split: Split, indices: Sequence[int]) -> Any:
        if not self.is_random:
            return None
        return random_starts(problem, self.rollout.streams, self.schedule.seed, split, indices)

    def _fresh(self, indices: np.ndarray) -> tuple[Case, Instance]:
        case = self.source.case("train", indices.tolist())
        start = self._starts(case.known, "train", indices.tolist())
        batch = Batch(case.posed, start)
        return case, batch.scaled(batch.everything, self.double)

    def _guide(self, case: Case) -> np.ndarray | None:
        if not self.practice.guide_starts:
            return None
        found = solve(
            case.known,
            "wmmse",
            self.rollout.streams,
            iterations=_GUIDE_ITERATIONS,
            starts=self.practice.guide_starts,
            precision="double",
        )
        return np.asarray(found.rates, np.float64 if self.double else np.float32)

    def _label(self, indices: np.ndarray) -> np.ndarray:
        labels = []
        for chunk in np.array_split(indices, -(-len(indices) // 64)):
            problem, _, goal = self.source.case("train", chunk.tolist())
            start = self._starts(problem, "train", chunk.tolist())
            if start is None:
                closed_form = _CLOSED_FORMS.get(self.start, self.start)
                start = solve(problem, closed_form, self.rollout.streams).beamformers
            batch = Batch(problem, solve(problem, "fastfp", init=start, **goal).beamformers, np)
            labels.append(np.asarray(batch.scaled(batch.everything, self.double).start))
        return np.concatenate(labels)
