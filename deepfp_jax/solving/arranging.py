"""The users as a program holds them: padded, grouped by their clusters, or sorted into cells."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from deepfp_jax.inputs import fields, link_lists, masks
from deepfp_jax.iteration.instance import Instance
from deepfp_jax.problem import Problem, Sizes
from deepfp_jax.solution import Values
from deepfp_jax.solving.runtime import memory


class Arrangement:
    """Arrays are `[problem, cell, user, ...]`. With `users`, cells are padded to that many."""

    def __init__(self, problem: Problem, users: int | None, xp: ModuleType) -> None:
        self.given, self.stations, self.xp = problem.sizes, problem.stations, xp
        self.form, self.is_flat = problem.form, problem.is_flat
        self.is_joint, self.pads = problem.is_joint, users is not None and not problem.is_joint
        self.padded = self.given._replace(users=users or self.given.users)
        self.solved = problem.solved_sizes if self.is_joint else self.padded
        self.links = self.solved.cells  # of each user

    @property
    def entries(self) -> int:
        """Of the channels that a program holds, on one subcarrier."""
        return self.links * math.prod(self.solved)

    def least_bytes(self, streams: int, double: bool, stream_squares: float = 0) -> int:
        """Of one problem on one subcarrier."""
        return memory.least_bytes(self.solved, streams, double, stream_squares, self.links)

    def arranged(
        self, arrays: dict[str, Any], mask: "Values | None", indices: np.ndarray
    ) -> Instance:
        """The problems `indices`. Their channels are padded already, since that saves a copy."""
        for name, x, absent in _per_user(arrays):
            arrays[name] = _grouped(x, self.solved) if self.is_joint else self._padded(x, absent)
        if self.form and mask is not None and self.is_joint:
            shape = arrays["channels"].shape
            arrays["channels"] = arrays["channels"].reshape(
                *shape[:-5], *self.solved[:2], *shape[-3:]
            )
            arrays["stations"] = masks.stations_of(mask, self.form, self.xp)
        return fields.filled(Instance, **arrays)

    def without_padding(self, array: np.ndarray) -> np.ndarray:
        """An array of one or two axes has no users."""
        return array[:, :, : self.given.users] if array.ndim > 2 and self.pads else array

    def with_padding(self, beams: np.ndarray) -> Values:
        return self._padded(beams, 0) if self.pads else beams

    def result_shapes(self, count: int, streams: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the beamformers and the rates, as the programs give them but for the padding."""
        users = (count, *(self.solved if self.is_joint else self.given)[:2])
        return (*users, *[self.stations] * self.is_joint, self.given.tx, streams), users

    def by_user(self, result: Values) -> Values:
        """A program's result, with the users as they were given."""
        return self.with_given_axes(result)

    def with_given_axes(self, result: Values) -> Values:
        result = _grouped(result, self.given) if self.is_joint else result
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


class IntoCells(Arrangement):
    """For `Problem.from_links`: one flat list of users, sorted into cells of `users` places."""

    def __init__(
        self, problem: Problem, users: int | None, xp: ModuleType, serving: Values
    ) -> None:
        """`serving` is each user's station, `[problem, user]`."""
        super().__init__(problem, None, xp)
        self.solved = problem.solved_sizes._replace(users=users or problem.solved_sizes.users)
        self.links, grid = problem.channels.shape[-3], link_lists.Grid(*self.solved[:2])
        self._members, self._places = link_lists.into_cells(serving.astype(np.int32), grid, xp)

    def arranged(
        self, arrays: dict[str, Any], mask: "Values | None", indices: np.ndarray
    ) -> Instance:
        xp, members = self.xp, self._members[indices]
        problem = np.arange(len(indices))[:, None, None]
        for name, x, absent in _per_user(arrays):
            is_there = (members >= 0).reshape(members.shape + (1,) * (x.ndim - 3))
            arrays[name] = xp.where(is_there, x[problem, 0, members], absent).astype(x.dtype)
        channels = arrays["channels"]
        if channels.ndim == 7:  # with subcarriers
            carrier = np.arange(channels.shape[1])[:, None, None]
            problem, members = problem[:, None], members[:, None]
            channels = channels[problem, carrier, 0, members]
        else:
            channels = channels[problem, 0, members]
        arrays["channels"] = channels * (members >= 0)[..., None, None, None]
        if "start" in arrays and arrays["start"].ndim == 1:  # Draws must not depend on the padding.
            arrays["present"] = (self._members[indices] >= 0).sum(-1, np.int32).max(-1)
        arrays["links"] = arrays.pop("link_stations")
        return fields.filled(Instance, **arrays)

    def result_shapes(self, count: int, streams: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        users = (count, *self.solved[:2])
        return (*users, self.given.tx, streams), users

    def by_user(self, result: Values) -> Values:
        flat = result.reshape(len(result), -1, *result.shape[3:])
        is_served = (self._places >= 0).reshape(self._places.shape + (1,) * (result.ndim - 3))
        return self.xp.where(is_served, flat[np.arange(len(flat))[:, None], self._places], 0)


class OfUplink(Arrangement):
    """For `Problem.from_uplink`. Each user is a cell already, and they share the channels."""

    def __init__(self, problem: Problem, form: masks.Form, xp: ModuleType) -> None:
        super().__init__(problem, None, xp)
        self._form, self._shape = form, problem.channels.shape[-4:]

    @property
    def entries(self) -> int:
        return math.prod(self._shape)

    def least_bytes(self, streams: int, double: bool, stream_squares: float = 0) -> int:
        """The channels in two orders, the signals and the combiners, and each group's signals."""
        (stations, users, rx, tx), (groups, width, _) = self._shape, self._form
        heard = users * streams
        numbers = 2 * stations * rx * (users * tx + heard) + 2 * groups * width * rx * heard
        return int(2 * numbers + stream_squares * heard**2) * (8 if double else 4)

    def arranged(
        self, arrays: dict[str, Any], mask: "Values | None", indices: np.ndarray
    ) -> Instance:
        by_user = arrays["received_by"][:, 0].mT != 0
        stations = masks.distinct_stations(by_user, self._form, self.xp)
        return fields.filled(Instance, **arrays, stations=stations)

    def with_given_axes(self, result: Values) -> Values:
        return result[:, :, 0]


def _per_user(arrays: dict[str, Any]) -> list[tuple[str, Values, float]]:
    """The arrays that have users, but for the channels, each with its value for an absent user."""
    return [
        (name, x, 0 if name == "start" else fields.FIELDS[name].absent)
        for name, x in arrays.items()
        if fields.has_users(name) or (name == "start" and x.ndim > 1)
    ]


def _grouped(array: Values, sizes: Sizes) -> Values:
    return array.reshape(len(array), *sizes[:2], *array.shape[3:])
