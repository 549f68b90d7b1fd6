"""The user's problem, and its checks."""

from collections.abc import Iterable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, require_size
from deepfp_jax.solution import Values

_Same = TypeVar("_Same", bound=Values)
_FIELDS = ("channels", "power", "noise", "weights")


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

    Shapes broadcast from the right, as in NumPy: one power per problem is `power[..., None]`.
    """

    def __init__(
        self, channels: ArrayLike, power: ArrayLike, noise: ArrayLike, weights: ArrayLike = 1.0
    ) -> None:
        self.channels = _as_array("channels", channels, "iufc")
        self.power = _as_array("power", power, "iuf")
        self.noise = _as_array("noise", noise, "iuf")
        self.weights = _as_array("weights", weights, "biuf")
        self._check_shapes()
        require_finite("channels", self.channels)
        _require_sign("power", self.power, zero_allowed=True)
        _require_sign("noise", self.noise, zero_allowed=False)
        _require_sign("weights", self.weights, zero_allowed=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which `power`, `noise` and `weights` may add to."""
        return np.broadcast_shapes(
            self.channels.shape[:-5],
            np.shape(self.power)[:-1],
            np.shape(self.noise)[:-2],
            np.shape(self.weights)[:-2],
        )

    @property
    def sizes(self) -> Sizes:
        """Cells, users per cell, receive antennas and transmit antennas."""
        cells, users, _, rx, tx = self.channels.shape[-5:]
        return Sizes(cells, users, rx, tx)

    def __repr__(self) -> str:
        return f"Problem(batch_shape={self.batch_shape}, {self.sizes})"

    def tree_flatten(self) -> tuple[list[Values], None]:
        return [getattr(self, name) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[object]) -> "Problem":
        # Gradients and axis specifications pass through here too, so nothing is checked.
        problem = object.__new__(cls)
        vars(problem).update(zip(_FIELDS, leaves, strict=True))
        return problem

    def _check_shapes(self) -> None:
        shape = self.channels.shape
        if len(shape) < 5 or shape[-5] != shape[-3] or 0 in shape:
            raise InputError(
                f"channels has shape {shape}; it needs non-empty axes "
                "[..., cell, user, bs, rx, tx] with as many base stations as cells"
            )
        cells, users, rx, tx = self.sizes
        require_size(cells * users, cells, rx, tx)
        batch = shape[:-5]
        for name, core in (
            ("power", (cells,)),
            ("noise", (cells, users)),
            ("weights", (cells, users)),
        ):
            given = getattr(self, name).shape
            try:
                joint = np.broadcast_shapes(given, batch + core)
            except ValueError:
                joint = ()
            if joint[-len(core) :] != core or 0 in joint:
                raise InputError(
                    f"{name} has shape {given}, which does not fit channels of shape {shape}; "
                    f"give a scalar, {core} or {batch + core}"
                )
            batch = joint[: -len(core)]


def amplitude(power: _Same, xp: ModuleType) -> _Same:
    """The square root, with a finite gradient at zero."""
    return xp.where(power > 0, xp.sqrt(xp.where(power > 0, power, 1)), 0)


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


def _require_sign(name: str, values: Values, zero_allowed: bool) -> None:
    require_finite(name, values)
    if not is_traced(values) and (values < 0 if zero_allowed else values <= 0).any():
        bound = "zero or more" if zero_allowed else "above zero"
        hint = "" if name == "weights" else ", in linear units (x dBm is 10 ** (x / 10) mW)"
        raise InputError(f"{name} holds {values.min():g}; give values {bound}{hint}")
