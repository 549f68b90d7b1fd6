"""The user's problem: its checks, and its scaling to power = noise = 1."""

from typing import Any, NamedTuple

import jax
import numpy as np

from deepfp_jax.errors import InputError, require_size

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

    def __init__(self, channels: Any, power: Any, noise: Any, weights: Any = 1.0) -> None:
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

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Problem":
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


class Arrays(NamedTuple):
    """A problem's arrays, all with the same leading axes."""

    channels: Any
    power: Any
    noise: Any
    weights: Any


def broadcast(problem: Problem, xp: Any) -> Arrays:
    """Gives every array all the leading axes. `xp` is `numpy` or `jax.numpy`."""
    cells, users, rx, tx = problem.sizes
    cores = ((cells, users, cells, rx, tx), (cells,), (cells, users), (cells, users))
    batch = problem.batch_shape
    leaves, _ = problem.tree_flatten()
    return Arrays(*(xp.broadcast_to(x, batch + c) for x, c in zip(leaves, cores, strict=True)))


def normalise(arrays: Arrays, double: bool, xp: Any) -> tuple[Any, Any]:
    """Channels at power = noise = 1, and weights with a maximum of 1.

    The product is taken before any rounding to single, where raw gains would underflow.
    """
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    scale = amplitude(arrays.power, xp)[..., None, None, :] / xp.sqrt(arrays.noise)[..., None]
    if not double and arrays.channels.dtype in (np.float32, np.complex64):
        scale = scale.astype(arrays.channels.dtype)
    channels = (arrays.channels * scale[..., None, None]).astype(complex_, copy=False)
    largest = arrays.weights.max(axis=(-2, -1), keepdims=True)
    return channels, (arrays.weights / xp.where(largest > 0, largest, 1)).astype(real)


def amplitude(power: Any, xp: Any) -> Any:
    """The square root, with a finite gradient at zero."""
    return xp.where(power > 0, xp.sqrt(xp.where(power > 0, power, 1)), 0)


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_finite(name: str, values: Any) -> None:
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


def as_beamformers(name: str, values: Any, problem: Problem) -> Any:
    """Checks beamformers `[..., cell, user, tx, stream]` against the problem they are for."""
    values = _as_array(name, values, "iufc")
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


def _as_array(name: str, values: Any, kinds: str) -> Any:
    if is_traced(values):
        array: Any = jax.numpy.asarray(values)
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


def _require_sign(name: str, values: Any, zero_allowed: bool) -> None:
    require_finite(name, values)
    if not is_traced(values) and (values < 0 if zero_allowed else values <= 0).any():
        bound = "zero or more" if zero_allowed else "above zero"
        hint = "" if name == "weights" else ", in linear units (x dBm is 10 ** (x / 10) mW)"
        raise InputError(f"{name} holds {values.min():g}; give values {bound}{hint}")
