"""The users as a program holds them: padded to a common count, or grouped by their clusters."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from deepfp_jax.inputs import fields, masks
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.problem import Problem, Sizes
from deepfp_jax.solution import Values


class Arrangement:
    """Arrays are `[problem, cell, user, ...]`. With `users`, cells are padded to that many."""

    def __init__(self, problem: Problem, users: int | None, xp: ModuleType) -> None:
        self.given, self.stations, self.xp = problem.sizes, problem.stations, xp
        self.form, self.is_flat = problem.form, problem.is_flat
        self.is_joint, self.pads = problem.is_joint, users is not None and not problem.is_joint
        self.padded = self.given._replace(users=users or self.given.users)
        self.solved = problem.solved_sizes if self.is_joint else self.padded

    @property
    def entries(self) -> int:
        """Of the channels that a program holds, on one subcarrier."""
        return self.solved.cells * math.prod(self.solved)

    def arranged(self, arrays: dict[str, Any], mask: "Values | None") -> Instance:
        """The channels are padded already, since that saves a copy."""
        for name, x in arrays.items():
            if fields.has_users(name) or (name == "start" and x.ndim > 1):
                absent = fields.FIELDS[name].absent if name != "start" else 0
                arrays[name] = (
                    _grouped(x, self.solved) if self.is_joint else self._padded(x, absent)
                )
        if self.form and mask is not None and self.is_joint:
            shape = arrays["channels"].shape
            arrays["channels"] = arrays["channels"].reshape(
                *shape[:-5], *self.solved[:2], *shape[-3:]
            )
            arrays["stations"] = masks.stations_of(mask, self.form, self.xp)
        return Instance(**arrays)

    def without_padding(self, array: np.ndarray) -> np.ndarray:
        """An array of one or two axes has no users."""
        return array[:, :, : self.given.users] if array.ndim > 2 and self.pads else array

    def result_shapes(self, count: int, streams: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the beamformers and the rates, as the programs give them but for the padding."""
        users = (count, *(self.solved if self.is_joint else self.given)[:2])
        return (*users, *[self.stations] * self.is_joint, self.given.tx, streams), users

    def by_user(self, result: Values) -> Values:
        """With the users as they were given."""
        result = _grouped(result, self.given)
        return result[:, 0] if self.is_flat else result

    def per_beam(self, values: Values) -> Values:
        """`[problem, bs]` against a program's beamformers."""
        return (
            values[:, None, None, :, None, None] if self.is_joint else values[..., None, None, None]
        )

    def own_beams(self, beamformers: Values) -> Values:
        """A mask of own cells is solved as the plain problem, which has no `bs` axis."""
        if not (self.form and self.form.is_cellular):
            return beamformers
        return self.xp.moveaxis(self.xp.diagonal(beamformers, axis1=1, axis2=3), -1, 1)

    def given_beams(self, beamformers: Values) -> Values:
        """The inverse of `own_beams`, with the users as they were given."""
        if self.form and self.form.is_cellular:
            own = np.eye(self.stations, dtype=bool)[:, None, :, None, None]
            beamformers = self.xp.where(own, beamformers[:, :, :, None], 0)
        return self.by_user(beamformers)

    def _padded(self, array: Values, fill: float) -> Values:
        if self.padded == self.given:
            return array
        padded = np.full((*array.shape[:2], self.padded.users, *array.shape[3:]), fill, array.dtype)
        self.without_padding(padded)[...] = array
        return padded


def _grouped(array: Values, sizes: Sizes) -> Values:
    return array.reshape(len(array), *sizes[:2], *array.shape[3:])
