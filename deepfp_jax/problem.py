"""The user's problem, and its checks."""

from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, require_count, require_size
from deepfp_jax.solution import Values

_Same = TypeVar("_Same", bound=Values)
_FIELDS = ("channels", "power", "noise", "weights")
_OPTIONAL = ("csi_error", "antenna_power")
_Static = tuple[int | None, tuple[str, ...]] | None
_LINEAR = ", in linear units (x dBm is 10 ** (x / 10) mW)"
_UNITS = {
    "weights": "",
    "csi_error": ", as a linear variance in the unit of |channels|^2 and not in dB",
    "min_rate": ", in bit/s/Hz",
    "max_rate": ", in bit/s/Hz",
}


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

    Shapes broadcast from the right, as in NumPy: one power per problem is `power[..., None]`.
    """

    # Also for a problem that was unflattened or unpickled without them.
    subband: int | None = None
    csi_error: "Values | None" = None
    antenna_power: "Values | None" = None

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
    ) -> None:
        self.channels = _as_array("channels", channels, "iufc")
        self.power = _as_array("power", power, "iuf")
        self.noise = _as_array("noise", noise, "iuf")
        self.weights = _as_array("weights", weights, "biuf")
        if subband is not None:
            require_count("subband", subband)
            self.subband = int(subband)
        if csi_error is not None:
            self.csi_error = _as_array("csi_error", csi_error, "iuf")
        if antenna_power is not None:
            self.antenna_power = _as_array("antenna_power", antenna_power, "iuf")
        self._check_shapes()
        require_finite("channels", self.channels)
        for name, (values, _) in self.beside_channels().items():
            _require_sign(name, values)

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
            "power": (cells,),
            "noise": (cells, users),
            "weights": (cells, users),
            "csi_error": (cells, users, cells),
            "antenna_power": (cells, tx),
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

    def __repr__(self) -> str:
        more = [f"subband={self.subband}"] * bool(self.subband) + list(self._optional)
        return f"Problem({', '.join([f'batch_shape={self.batch_shape}', str(self.sizes), *more])})"

    @property
    def _optional(self) -> tuple[str, ...]:
        return tuple(name for name in _OPTIONAL if getattr(self, name) is not None)

    def tree_flatten(self) -> tuple[list[Values], _Static]:
        optional = self._optional
        static = (self.subband, optional) if self.subband or optional else None
        return [getattr(self, name) for name in _FIELDS + optional], static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Iterable[object]) -> "Problem":
        # Gradients and axis specifications pass through here too, so nothing is checked.
        problem = object.__new__(cls)
        subband, optional = static or (None, ())
        vars(problem).update(zip(_FIELDS + optional, leaves, strict=True), subband=subband)
        return problem

    def _check_shapes(self) -> None:
        shape = self.channels.shape
        if len(shape) < 5 or shape[-5] != shape[-3] or 0 in shape:
            raise InputError(
                f"channels has shape {shape}; it needs non-empty axes "
                "[..., cell, user, bs, rx, tx] with as many base stations as cells"
            )
        if self.subband and len(shape) < 6:
            raise InputError(
                f"subband needs a frequency axis, and channels of shape {shape} have none; give "
                "[..., freq, cell, user, bs, rx, tx], or leave subband out"
            )
        cells, users, rx, tx = self.sizes
        require_size(cells * users, cells, rx, tx, self.subcarriers)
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


def has_channel(channels: _Same, xp: ModuleType) -> _Same:
    """`[..., cell, user]`: who hears their own station at all. The others are padding."""
    return xp.diagonal((channels != 0).any((-2, -1)), axis1=-3, axis2=-1).mT


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_finite(name: str, values: Values) -> None:
    if is_traced(values):
        return
    values = np.asarray(values)
    # A sum finds NaN and Inf without a temporary as large as the input.
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    for index in np.argwhere(~np.isfinite(values))[:1]:
        where = f" at index {tuple(index.tolist())}" if values.ndim else ""
        raise InputError(f"{name} holds {values[tuple(index)]}{where}; give finite values")


def as_beamformers(name: str, given: ArrayLike, problem: Problem) -> Values:
    """Checks beamformers `[..., cell, user, tx, stream]` against the problem they are for."""
    values = _as_array(name, given, "iufc")
    cells, users, _, tx = problem.sizes
    try:
        np.broadcast_shapes(values.shape[:-4], problem.batch_shape)
        fits = values.shape[-4:-1] == (cells, users, tx) and values.size > 0
    except ValueError:
        fits = False
    if not fits:
        expected = ", ".join(map(str, (*problem.batch_shape, cells, users, tx)))
        raise InputError(f"{name} has shape {values.shape}; give ({expected}, streams)")
    require_finite(name, values)
    return values


def as_level(name: str, given: ArrayLike) -> Values:
    """Checks a power, weight, variance or rate of this name. A cap of infinity is none."""
    values = _as_array(name, given, "biuf" if name == "weights" else "iuf")
    no_cap = name == "max_rate" and not is_traced(values)
    _require_sign(name, np.where(values == np.inf, 0, values) if no_cap else values)
    return values


def require_floors_under_caps(floors: Values, caps: Values) -> None:
    if is_traced(floors, caps):
        return
    floors, caps = np.broadcast_arrays(floors, caps)
    for index in map(tuple, np.argwhere(floors > caps)[:1].tolist()):
        where = f" at index {index}" if index else ""
        raise InputError(
            f"min_rate {floors[index]:g} is above max_rate {caps[index]:g}{where}; lower the "
            "floor or raise the cap"
        )


def _as_array(name: str, values: ArrayLike, kinds: str) -> Values:
    if is_traced(values):
        array: Values = jax.numpy.asarray(values)
    else:
        try:
            array = np.asarray(values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} is not an array ({error}); pass a NumPy array") from None
    if array.dtype.kind not in kinds:
        wanted = "real or complex" if "c" in kinds else "real"
        raise InputError(f"{name} has type {array.dtype}; give {wanted} numbers")
    if is_traced(array) or ("c" in kinds and array.dtype.kind in "fc" and array.itemsize >= 4):
        return array
    return array.astype(np.float64)


def _require_sign(name: str, values: Values) -> None:
    require_finite(name, values)
    if not is_traced(values) and (values <= 0 if name == "noise" else values < 0).any():
        bound = "above zero" if name == "noise" else "zero or more"
        hint = _UNITS.get(name, _LINEAR)
        raise InputError(f"{name} holds {values.min():g}; give values {bound}{hint}")
