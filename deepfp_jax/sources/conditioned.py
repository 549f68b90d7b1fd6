"""A source under real conditions: what the methods are told, and what they are scored on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import bands, fields, units
from deepfp_jax.inputs.arrays import as_field
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios import estimates
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.sources.base import Case, Source
from deepfp_jax.sources.file_source import FileSource
from deepfp_jax.sources.options import ConditionOptions, single_values


class Conditioned(Source):
    """`inner` has the true channels. An error variance is that of the estimates to draw."""

    def __init__(
        self, inner: Source, conditions: ConditionOptions, estimator: Estimator | None, seed: int
    ) -> None:
        self.inner, self.conditions, self.estimator, self.seed = inner, conditions, estimator, seed
        self.streams = inner.streams
        errors = {"csi_error", "csi_error_db"} & set(self.conditions.arrays())
        if len(errors) + bool(self.estimator) > 1:
            raise InputError(
                "--estimate, --csi-error and --csi-error-db each set the error; keep one"
            )

    def available(self, split: Split) -> int | None:
        return self.inner.available(split)

    def case(self, split: Split, indices: Sequence[int]) -> Case:
        plain, subband = self.inner.problems(split, indices), self.conditions.subband
        arrays = self._arrays(plain, split, indices)
        variance, relative = arrays.pop("csi_error", None), arrays.pop("csi_error_db", None)
        levels = (plain.power, plain.noise, plain.weights)
        shared, goal = fields.split_goal(
            arrays | {"subband": subband, "served_by": plain.served_by}
        )
        true = Problem(plain.channels, *levels, **shared)
        goal |= {"objective": x} if (x := self.conditions.objective) else {}
        if variance is None and relative is None and not self.estimator:
            return Case(true, true, goal)

        channels = np.asarray(plain.channels)
        gains = mean_gains(channels, subband)
        if self.estimator:
            variance = self.estimator.variance(gains, _snr(plain), plain.served_by)
        elif relative is not None:
            variance = gains * units.linear(relative, "db")
        # At its mean gain, a link is not known at all.
        variance = np.minimum(as_field("csi_error", variance), gains)
        each = (slice(None), bands.subband_of(channels.shape[1], subband)) if subband else ()
        drawn = [
            estimates.draw(generator(self.seed, split, index, estimates.STREAM), *one)
            for index, *one in zip(indices, channels, gains[each], variance[each], strict=True)
        ]
        return Case(Problem(np.stack(drawn), *levels, csi_error=variance, **shared), true, goal)

    def _arrays(self, plain: Problem, split: Split, indices: Sequence[int]) -> dict[str, Any]:
        if isinstance(self.inner, FileSource):  # The file has read them.
            given = {name: x for name, x in plain.fields.items() if name not in fields.REQUIRED}
            return given | self.inner.file.goal_fields(self.inner.numbers(split, indices))
        typed = single_values(self.conditions.arrays())
        return {name: float(units.linear(x, unit)) for name, (x, unit) in typed.items()}


def _snr(problem: Problem) -> np.ndarray:
    """`[..., cell, user, bs]`: power over noise."""
    return np.atleast_1d(problem.power)[..., None, None, :] / np.asarray(problem.noise)[..., None]
