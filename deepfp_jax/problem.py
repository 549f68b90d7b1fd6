"""The user's problem, and its checks."""

import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax import masks
from deepfp_jax.arguments import as_array, as_mask, is_traced, require_finite, require_sign
from deepfp_jax.errors import InputError, require_count, require_size
from deepfp_jax.solution import Values

_Same = TypeVar("_Same", bound=Values)
_FIELDS = ("channels", "power", "noise", "weights")
_OPTIONAL = ("csi_error", "antenna_power", "served_by")
_Static = tuple[int | None, tuple[str, ...], masks.Form | None, bool] | None


class Sizes(NamedTuple):
    cells: int
    users: int
    rx: int
    tx: int


@jax.tree_util.register_pytree_node_class
class Problem:
    """Downlink beamforming problems: maximise sum w R under a power budget per base station.

    Args:
      channels: `[..., cell, user, bs, rx, tx]`, linear amplitudes with path loss included.
        `channels[..., l, k, i, :, :]` leads from base station i to user k of cell l. Leading axes
        are independent problems.
      power: budget of each base station, linear: a scalar, `[cell]` or `[..., cell]`.
      noise: noise power per receive antenna, in the unit of `power`: a scalar, `[cell, user]` or
        `[..., cell, user]`.
      weights: non-negative priorities, shaped like `noise`.
      subband: the last leading axis of `channels` is frequency, and each run of this many
        subcarriers shares its beamformers. The last run may be shorter. A rate is the mean over its
        subband, `power` and `noise` stay per subcarrier, and all other leading axes count subbands.
      csi_error: `channels` is an estimate, and each entry has an independent error of this
        variance: a scalar or `[..., cell, user, bs]`. Rates count the error as noise.
      antenna_power: a limit on each antenna beside the budget, in the unit of `power`: a scalar or
        `[..., cell, tx]`.
      served_by: bool `[..., cell, user, bs]`, or True for all: the stations that send a user's
        streams jointly. `cell` then only groups the users, and may have any length; `power` and
        `antenna_power` count stations, and beamformers are `[..., cell, user, bs, tx, stream]`.

    Shapes broadcast from the right, as in NumPy: one power per problem is `power[..., None]`.
    """

    # Also for a problem that was unflattened or unpickled without them.
    subband: int | None = None
    csi_error: "Values | None" = None
    antenna_power: "Values | None" = None
    served_by: "Values | None" = None
    form: masks.Form | None = None  # of `served_by`. It is static, and so survives `jit`.
    is_flat: bool = False  # `from_users` made it, and results lose their cell axis.

    def __init__(
        self,
        channels: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        subband: int | None = None,
        csi_error: ArrayLike | None = None,
        antenna_power: ArrayLike | None = None,
        served_by: ArrayLike | None = None,
    ) -> None:
        self.channels = as_array("channels", channels, "iufc")
        self.power = as_array("power", power, "iuf")
        self.noise = as_array("noise", noise, "iuf")
        self.weights = as_array("weights", weights, "biuf")
        if subband is not None:
            require_count("subband", subband)
            self.subband = int(subband)
        if csi_error is not None:
            self.csi_error = as_array("csi_error", csi_error, "iuf")
        if antenna_power is not None:
            self.antenna_power = as_array("antenna_power", antenna_power, "iuf")
        if served_by is not None and self.channels.ndim >= 5:
            self.served_by = as_mask(served_by, self.channels.shape[-5:-2], "cell, user, bs")
        self._check_shapes()
        require_finite("channels", self.channels)
        for name, (values, _) in self.beside_channels().items():
            require_sign(name, values)
        if is_traced(self.served_by):
            self.form = masks.Form(math.prod(self.sizes[:2]), self.stations)
        elif self.served_by is not None:
            self.form = masks.form_of(np.asarray(self.served_by))

    @classmethod
    def from_users(
        cls,
        channels: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        served_by: ArrayLike,
        subband: int | None = None,
        csi_error: ArrayLike | None = None,
        antenna_power: ArrayLike | None = None,
    ) -> "Problem":
        """Joint transmission for one flat list of users, `channels` `[..., user, bs, rx, tx]`.

        Every other argument, and those of `solve` and `rates` and their results, also have `user`
        in place of `cell, user`. Nothing is padded or reordered: the problem holds a single cell.
        """
        links = as_array("channels", channels, "iufc")
        if links.ndim < 4 or 0 in links.shape:
            raise InputError(
                f"channels has shape {links.shape}; it needs non-empty axes [..., user, bs, rx, tx]"
            )
        error = None if csi_error is None else as_array("csi_error", csi_error, "iuf")
        problem = cls(
            _with_cell_axis(links, 4),
            power,
            _with_cell_axis(as_array("noise", noise, "iuf"), 1),
            _with_cell_axis(as_array("weights", weights, "biuf"), 1),
            subband=subband,
            csi_error=None if error is None else _with_cell_axis(error, 2),
            antenna_power=antenna_power,
            served_by=_with_cell_axis(as_mask(served_by, links.shape[-4:-2], "user, bs"), 2),
        )
        problem.is_flat = True
        return problem

    def with_cells(self, values: Values, axes: int) -> Values:
        """An argument whose last `axes` axes begin with `user`, as this problem holds its own."""
        return _with_cell_axis(values, axes) if self.is_flat else values

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which the other arguments may add to. The last counts any subbands."""
        return self.batch_shape_with({})

    def batch_shape_with(
        self, more: Mapping[str, tuple[Values, tuple[int, ...]]]
    ) -> tuple[int, ...]:
        """With further arrays like those of `beside_channels`."""
        arrays = (*self.beside_channels().values(), *more.values())
        beside = [np.shape(x)[: -len(core)] for x, core in arrays if np.ndim(x) > len(core)]
        return np.broadcast_shapes(self._leading, *beside) if beside else self._leading

    @property
    def subcarriers(self) -> int:
        """How many share their beamformers, in the longest subband."""
        return min(self.subband, self.channels.shape[-6]) if self.subband else 1

    def beside_channels(self) -> dict[str, tuple[Values, tuple[int, ...]]]:
        """The other arrays that were given, each with the shape that it has for one problem."""
        cells, users, _, tx = self.sizes
        cores = {
            "power": (self.stations,),
            "noise": (cells, users),
            "weights": (cells, users),
            "csi_error": (cells, users, self.stations),
            "antenna_power": (self.stations, tx),
            "served_by": (cells, users, self.stations),
        }
        return {n: (x, core) for n, core in cores.items() if (x := getattr(self, n)) is not None}

    @property
    def _leading(self) -> tuple[int, ...]:
        leading = self.channels.shape[:-5]
        return (*leading[:-1], -(-leading[-1] // self.subband)) if self.subband else leading

    @property
    def sizes(self) -> Sizes:
        """Cells, users per cell, receive antennas and transmit antennas."""
        cells, users, _, rx, tx = self.channels.shape[-5:]
        return Sizes(cells, users, rx, tx)

    @property
    def stations(self) -> int:
        return self.channels.shape[-3]

    @property
    def solved_sizes(self) -> Sizes:
        """As methods see them: a cell is a group of users, with all the antennas of its cluster."""
        if self.form is None:
            return self.sizes
        cells, users, rx, tx = self.sizes
        return Sizes(self.form.groups, cells * users // self.form.groups, rx, self.form.width * tx)

    @property
    def is_joint(self) -> bool:
        """Whether some user is served otherwise than by its own cell alone."""
        return self.form is not None and not self.form.is_cellular

    def __repr__(self) -> str:
        more = [f"subband={self.subband}"] * bool(self.subband) + list(self._optional)
        return f"Problem({', '.join([f'batch_shape={self.batch_shape}', str(self.sizes), *more])})"

    @property
    def _optional(self) -> tuple[str, ...]:
        return tuple(name for name in _OPTIONAL if getattr(self, name) is not None)

    def tree_flatten(self) -> tuple[list[Values], _Static]:
        optional = self._optional
        static = (self.subband, optional, self.form, self.is_flat)
        leaves = [getattr(self, name) for name in _FIELDS + optional]
        if getattr(self.served_by, "dtype", None) == np.bool_:  # `grad` takes only numbers.
            leaves[-1] = leaves[-1].astype(np.float32)
        return leaves, static if self.subband or optional else None

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Iterable[object]) -> "Problem":
        # Gradients and axis specifications pass through here too, so nothing is checked.
        problem = object.__new__(cls)
        problem.subband, optional, problem.form, problem.is_flat = static or (None, (), None, False)
        vars(problem).update(zip(_FIELDS + optional, leaves, strict=True))
        return problem

    def _check_shapes(self) -> None:
        shape = self.channels.shape
        if len(shape) < 5 or 0 in shape or (shape[-5] != shape[-3] and self.served_by is None):
            raise InputError(
                f"channels has shape {shape}; it needs non-empty axes "
                "[..., cell, user, bs, rx, tx] with as many base stations as cells, "
                "unless served_by says who serves"
            )
        if self.subband and len(shape) < 6:
            raise InputError(
                f"subband needs a frequency axis, and channels of shape {shape} have none; give "
                "[..., freq, cell, user, bs, rx, tx], or leave subband out"
            )
        cells, users, rx, tx = self.sizes
        require_size(cells * users, self.stations, rx, tx, self.subcarriers)
        batch = self._leading
        for name, (values, core) in self.beside_channels().items():
            batch = self.joint_batch(name, values.shape, batch, core)

    def joint_batch(
        self, name: str, given: tuple[int, ...], batch: tuple[int, ...], core: tuple[int, ...]
    ) -> tuple[int, ...]:
        """`batch` with the leading axes of an array whose shape for one problem is `core`."""
        try:
            joint = np.broadcast_shapes(given, batch + core)
        except ValueError:
            joint = ()
        # A single subband must not broadcast over values that were meant per subcarrier.
        kept = core if not self.subband else (self._leading[-1], *core)
        if joint[-len(kept) :] != kept or 0 in joint:
            counted = f" in subbands of {self.subband}" if self.subband else ""
            shapes = " or ".join(map(str, dict.fromkeys([core, batch + core])))
            raise InputError(
                f"{name} has shape {given}, which does not fit channels of shape "
                f"{self.channels.shape}{counted}; give a scalar or {shapes}"
            )
        return joint[: -len(core)]


def amplitude(power: _Same, xp: ModuleType) -> _Same:
    """The square root, with a finite gradient at zero."""
    if xp is np:
        return xp.sqrt(power)
    return xp.where(power > 0, xp.sqrt(xp.where(power > 0, power, 1)), 0)


def heard_links(channels: _Same) -> _Same:
    return (channels != 0).any((-2, -1))  # type: ignore[return-value]


def has_channel(heard: _Same, served_by: "Values | None", xp: ModuleType) -> _Same:
    """`[..., cell, user]` from `heard_links`: who hears a serving station. Others are padding."""
    if served_by is None:
        return xp.diagonal(heard, axis1=-3, axis2=-1).mT
    return xp.any(heard & (served_by != 0), -1)


def beamformer_axes(problem: Problem) -> tuple[int, ...]:
    """Of one problem, up to the streams."""
    cells, users, _, tx = problem.sizes
    return (cells, users, tx) if problem.served_by is None else (cells, users, problem.stations, tx)


def as_beamformers(name: str, given: ArrayLike, problem: Problem) -> Values:
    """Checks beamformers against the problem they are for."""
    values = as_array(name, given, "iufc")
    shown, core = values.shape, beamformer_axes(problem)
    values = problem.with_cells(values, len(core))
    try:
        np.broadcast_shapes(values.shape[: -len(core) - 1], problem.batch_shape)
        fits = values.shape[-len(core) - 1 : -1] == core and values.size > 0
    except ValueError:
        fits = False
    if not fits:
        expected = ", ".join(map(str, (*problem.batch_shape, *core[problem.is_flat :])))
        raise InputError(f"{name} has shape {shown}; give ({expected}, streams)")
    require_finite(name, values)
    return values


def _with_cell_axis(values: Values, axes: int) -> Values:
    return values if values.ndim < axes else values[(..., None, *[slice(None)] * axes)]
