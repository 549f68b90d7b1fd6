"""What a problem holds, and the shapes that follow from it. Nothing here is checked."""

import math
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from deepfp_jax.inputs import fields, link_lists, masks
from deepfp_jax.inputs.fields import FIELDS
from deepfp_jax.solution import Values

_Same = TypeVar("_Same", bound=Values)
_AXES = {"cell": -5, "user": -4, "bs": -3, "tx": -1}  # of the channels
_STATIC = ("subband", "form", "grid", "uplink", "is_flat", "has_flat_file")


class Sizes(NamedTuple):
    cells: int
    users: int
    rx: int
    tx: int


class ProblemArrays:
    """The channels, and each row of `FIELDS` under its name."""

    channels: Values
    subband: int | None = None
    form: masks.Form | None = None  # of `served_by`. It is static, and so survives `jit`.
    grid: link_lists.Grid | None = None  # of `from_links`
    uplink: masks.Form | None = None  # of `from_uplink`. See `uplink.py` for its axes.
    is_flat: bool = False  # It was made from one list of users, and results have no cell axis.
    has_flat_file: bool = False  # It has one cell, which the result of its file leaves out.

    def __getattr__(self, name: str) -> Any:
        """A field that was not given is None."""
        return None if name in FIELDS else object.__getattribute__(self, name)

    @property
    def fields(self) -> dict[str, Values]:
        """The arrays that were given, apart from the channels."""
        given = vars(self)
        return {name: given[name] for name in FIELDS if name in given and given[name] is not None}

    def shape_of(self, name: str) -> tuple[int, ...]:
        """The shape of a field in one problem."""
        if self.uplink and name in ("weights", "min_rate"):
            return self.sizes[:2]
        axes = FIELDS[name].axes.split()
        shape = [self.channels.shape[_AXES[axis]] for axis in axes]
        return (self.stations, *shape[1:]) if axes[0] == "bs" else tuple(shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which the other arguments may add to. The last counts any subbands."""
        added = [x.shape[: -len(self.shape_of(n))] for n, x in self.fields.items() if x.ndim > 1]
        return np.broadcast_shapes(self.leading_shape, *added) if added else self.leading_shape

    @property
    def leading_shape(self) -> tuple[int, ...]:
        """The part of `batch_shape` that the channels give."""
        leading = self.channels.shape[:-5]
        return (*leading[:-1], -(-leading[-1] // self.subband)) if self.subband else leading

    @property
    def subcarriers(self) -> int:
        """How many share their beamformers, in the longest subband."""
        return min(self.subband, self.channels.shape[-6]) if self.subband else 1

    @property
    def sizes(self) -> Sizes:
        """Cells, users per cell, receive antennas and transmit antennas."""
        cells, users, senders, rx, tx = self.channels.shape[-5:]
        return Sizes(senders, 1, rx, tx) if self.uplink else Sizes(cells, users, rx, tx)

    @property
    def user_shape(self) -> tuple[int, ...]:
        """The shape of one problem's rates."""
        return (math.prod(self.sizes[:2]),) if self.is_flat else self.sizes[:2]

    @property
    def stations(self) -> int:
        return (self.grid.stations or self.grid.cells) if self.grid else self.channels.shape[-3]

    @property
    def solved_sizes(self) -> Sizes:
        """As methods see them: a cell is a group of users, with all the antennas of its cluster."""
        if self.uplink:
            return self.sizes._replace(rx=self.uplink.width * self.sizes.rx)
        if self.form is None:
            return Sizes(*self.grid[:2], *self.sizes[2:]) if self.grid else self.sizes
        cells, users, rx, tx = self.sizes
        return Sizes(self.form.groups, cells * users // self.form.groups, rx, self.form.width * tx)

    @property
    def is_joint(self) -> bool:
        """Whether some user is served otherwise than by its own cell alone."""
        return self.form is not None and not self.form.is_cellular

    def __repr__(self) -> str:
        more = [f"subband={self.subband}"] * bool(self.subband)
        more += [name for name in self.fields if name not in (*fields.REQUIRED, "received_by")]
        if self.uplink:
            stations, users, rx, tx = self.channels.shape[-4:]
            more.insert(0, f"uplink, {users=}, {stations=}, {rx=}, {tx=}")
            return f"Problem({', '.join([f'batch_shape={self.batch_shape}', *more])})"
        sizes = self.solved_sizes if self.grid else self.sizes
        return f"Problem({', '.join([f'batch_shape={self.batch_shape}', str(sizes), *more])})"

    def tree_flatten(self) -> tuple[list[Values], tuple]:
        leaves = {
            name: getattr(self, name) for name in ("channels", *fields.REQUIRED)
        } | self.fields
        for name in ("served_by", *fields.OF_CONSTRUCTORS):  # `grad` takes only real numbers.
            if getattr(leaves.get(name), "dtype", None) in (np.bool_, np.int32):
                leaves[name] = leaves[name].astype(np.float32)
        return list(leaves.values()), (tuple(leaves), *(getattr(self, name) for name in _STATIC))

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Iterable[object]) -> Self:
        # Gradients and axis specifications pass through here too, so nothing is checked.
        problem = object.__new__(cls)
        vars(problem).update(zip(static[0] + _STATIC, (*leaves, *static[1:]), strict=True))
        return problem


def amplitude(power: _Same, xp: ModuleType) -> _Same:
    """The square root, with a finite gradient at zero."""
    if xp is np:
        return xp.sqrt(power)
    return xp.where(power > 0, xp.sqrt(xp.where(power > 0, power, 1)), 0)


def has_channel(channels: Any, served_by: "Values | None", xp: ModuleType) -> Any:
    """`[..., cell, user]`: who has a channel from a serving station. The others are padding."""
    heard = (channels != 0).any((-2, -1))
    if served_by is None:
        return xp.diagonal(heard, axis1=-3, axis2=-1).mT
    return xp.any(heard & (served_by != 0), -1)
