"""A channel file as problems: its variable, layout, levels, weights and serving cells."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError, require_size
from deepfp_jax.files import blocks, formats, generated, serving
from deepfp_jax.files.formats import Region
from deepfp_jax.files.layouts import choose_layout
from deepfp_jax.problem import Problem
from deepfp_jax.system import processes, storage

_USUAL_NAMES = ("channels", "channel", "chn", "h")
_PLAUSIBLE_SNR_DB = (-30, 80)


class ChannelFile:
    """An open channel file. Problems are numbered along its batch axes, in row-major order.

    Opening it reads it once, a block at a time, to find bad values and the serving cells.
    If `shared`, every process of the run opens it, and each reads only its own `share`.
    """

    def __init__(
        self,
        path: Path,
        *,
        power: Any = None,
        noise: Any = None,
        variable: str | None = None,
        layout: str | None = None,
        serving: Any = None,
        weights: Any = None,
        observe: Callable[[int, int], None] = lambda done, total: None,
        shared: bool = False,
    ) -> None:
        self.path, self._shared = path, shared and processes.place()[1] > 1
        self._contents = contents = formats.open_file(path, in_parts=self._shared)
        stored = generated.stored_settings(path, contents)
        self.name = variable or stored.get("variable") or _find_channels(path, contents)
        self._array = contents.require(path, self.name)
        self.layout = shape = choose_layout(
            layout or stored.get("layout"), self._array.shape, contents.origin, self.name
        )
        require_size(shape.users, shape.size("bs"), shape.size("rx"), shape.size("tx"))
        self.share = processes.share_of(shape.problems) if shared else range(shape.problems)
        self.power: Any = stored.get("power") if power is None else power
        self.noise: Any = stored.get("noise") if noise is None else noise
        if self.power is None or self.noise is None:
            raise InputError(
                f"{path} does not say its power and noise; give both, such as --power-dbm 20 "
                "--noise-dbm -80, or linear values as power and noise"
            )
        if np.ndim(self.noise) or np.shape(self.power) not in ((), (shape.size("bs"),)):
            raise InputError("for a file, give one noise, and one power or one per base station")
        self._weights = self._read_weights(weights)
        Problem(np.zeros((1,) * 5), np.min(self.power), self.noise, self._weights.min())
        gains = self._link_gains(observe)
        self.placement, self.serving_rule = self._place(serving, gains)
        cells, slots = self.placement.cells, self.placement.slots
        require_size(cells * slots, cells, shape.size("rx"), shape.size("tx"))
        self.median_snr_db = self._median_snr_db(gains)

    def blocks(self) -> Iterator[tuple[int, np.ndarray, Problem]]:
        """This process's problems, a bounded amount at a time.

        Each part comes with the number at which its block begins, and with its own numbers.
        """
        padding = self.placement.cells * self.placement.slots / self.layout.users
        for begin, part in blocks.parts(self.layout, self.share, padding):
            links = [self._links(region) for region in blocks.regions(self.layout, part)]
            numbers = np.array(part)
            yield begin, numbers, self._problem(_joined(links), numbers)

    def problems(self, numbers: np.ndarray) -> Problem:
        regions = (r for n in numbers for r in blocks.regions(self.layout, range(n, n + 1)))
        return self._problem(np.concatenate([self._links(r) for r in regions]), numbers)

    def _read(self, region: Region) -> np.ndarray:
        block = self._array.read(region[: len(self._array.shape)])
        return block.reshape(block.shape + (1,) * (len(region) - block.ndim))

    def _links(self, region: Region) -> np.ndarray:
        return self.layout.to_links(self._read(region))

    def _problem(self, links: np.ndarray, numbers: np.ndarray) -> Problem:
        placement = self.placement.of(numbers)
        weights = placement.to_grid(self._weights[numbers])
        return Problem(placement.to_grid(links), self.power, self.noise, weights)

    def _link_gains(self, observe: Callable[[int, int], None]) -> np.ndarray:
        """Mean |h|^2 of every link, `[problem, user, bs]`."""
        layout = self.layout
        gains = [np.empty((0, layout.users, layout.size("bs")))]
        for _, part in blocks.parts(layout, self.share, padding=1):
            for region in blocks.regions(layout, part):
                block = self._read(region)
                self._require_finite(block, region)
                with np.errstate(over="ignore"):
                    gains.append(np.square(abs(layout.to_links(block)), dtype=float).mean((3, 4)))
            observe(part.stop - self.share.start, len(self.share))
        own = np.concatenate(gains)
        return processes.gather(own, layout.problems) if self._shared else own

    def _require_finite(self, block: np.ndarray, region: Region) -> None:
        if not np.isfinite(block).all():
            place = np.argwhere(~np.isfinite(block))[0]
            index = tuple((place + [part.start or 0 for part in region]).tolist())
            raise InputError(
                f"{self.name} in {self.path} holds {block[tuple(place)]} at index {index} "
                f"({' '.join(self.layout.axes)}, from 0); replace it, with 0 for no path"
            )

    def _place(self, rule: Any, gains: np.ndarray) -> tuple[serving.Placement, str]:
        layout = self.layout
        if not layout.flat_users:
            if rule is not None:
                raise InputError("the cell axis already says who serves; drop --serving")
            cell, words = serving.in_blocks(layout), "the cell axis"
        elif rule is not None and not isinstance(rule, str):
            values = serving.per_user(layout, np.asarray(rule), "serving")
            cell, words = serving.listed(layout, values, 0, "serving"), "a list"
        elif rule in (None, "strongest"):
            cell, words = serving.strongest(layout, gains), "strongest"
        elif rule == "blocks":
            cell, words = serving.in_blocks(layout), "blocks"
        else:
            if rule not in self._contents.variables:
                raise InputError(
                    f"--serving {rule} is not strongest, blocks or a variable; {self.path} has "
                    f"{self._contents.listing()}"
                )
            values = serving.per_user(layout, self._contents.variables[rule].read(), rule)
            first = int(self._contents.origin == "matlab" and not (values == 0).any())
            cell = serving.listed(layout, values, first, rule)
            words = f"variable {rule}, counted from {first}"
        return serving.place_users(cell, layout.size("bs")), words

    def _read_weights(self, weights: Any) -> np.ndarray:
        if isinstance(weights, str | os.PathLike):
            weights = _weights_named(os.fspath(weights), self.path, self._contents)
        values = np.asarray(1.0 if weights is None else weights)
        return serving.per_user(self.layout, values, "weights")

    def _median_snr_db(self, gains: np.ndarray) -> float:
        """Of the serving links that exist, per antenna pair and at full power."""
        power = np.broadcast_to(self.power, self.placement.cells)[self.placement.cell]
        own = np.take_along_axis(gains, self.placement.cell[..., None], -1)[..., 0]
        snr = own * power / self.noise
        median = 10 * math.log10(np.median(snr[snr > 0])) if snr.any() else -math.inf
        if not _PLAUSIBLE_SNR_DB[0] <= median <= _PLAUSIBLE_SNR_DB[1]:
            warnings.warn(
                f"a median SNR of {median:.0f} dB points to a mistake in units: check dBm against "
                "linear values, and that the channels are amplitudes with path loss included",
                RuntimeWarning,
                stacklevel=4,
            )
        return median


@dataclasses.dataclass(frozen=True)
class Channels:
    """What `load_channels` returns.

    Attributes:
      problem: ready for `solve`. Cells with fewer users are padded with absent ones.
      layout: the axes as they were read.
      serving: `[..., user]`, each user's cell, from 0 and in the file's order of users.
      slot: `[..., user]`, each user's place within that cell.
    """

    problem: Problem
    layout: str
    serving: np.ndarray
    slot: np.ndarray

    def in_file_order(self, values: Any) -> np.ndarray:
        """Rates or beamformers `[..., cell, user, *rest]` as `[..., user, *rest]`."""
        leading = np.indices(self.serving.shape, sparse=True)[:-1]
        return np.asarray(values)[(*leading, self.serving, self.slot)]


def load_channels(
    path: str | os.PathLike,
    *,
    power: Any = None,
    noise: float | None = None,
    variable: str | None = None,
    layout: str | None = None,
    serving: Any = None,
    weights: Any = None,
) -> Channels:
    """Reads a whole `.npy`, `.npz`, `.mat` or HDF5 file. The options are those of `deepfp solve`.

    `power` and `noise` are linear. `serving` (cells from 0) and `weights` may also be arrays.
    """
    file = ChannelFile(
        Path(path),
        power=power,
        noise=noise,
        variable=variable,
        layout=layout,
        serving=serving,
        weights=weights,
    )

    def unflatten(values: np.ndarray) -> np.ndarray:
        return values.reshape(file.layout.batch_shape + values.shape[1:])

    parts = [problem for _, _, problem in file.blocks()]
    problem = Problem(
        unflatten(np.concatenate([part.channels for part in parts])),
        file.power,
        file.noise,
        unflatten(np.concatenate([part.weights for part in parts])),
    )
    return Channels(
        problem, str(file.layout), unflatten(file.placement.cell), unflatten(file.placement.slot)
    )


def _find_channels(path: Path, contents: formats.Contents) -> str:
    variables = contents.variables
    several_axes = [n for n, v in variables.items() if sum(size > 1 for size in v.shape) > 1]
    usual = [
        n for n in variables if n.lower() in _USUAL_NAMES and math.prod(variables[n].shape) > 1
    ]
    many_axes = [name for name in several_axes if len(variables[name].shape) > 2]
    for candidates in (list(variables), many_axes, usual, several_axes):
        if len(candidates) == 1 and (candidates[0] in many_axes or not contents.pickled):
            return candidates[0]
    if contents.pickled and not many_axes:
        return contents.pickled[0]
    raise InputError(
        f"cannot tell which array in {path} holds the channels (numeric arrays: "
        f"{contents.listing()}); name it with --variable, or save it outside any struct or cell"
    )


def _weights_named(text: str, path: Path, contents: formats.Contents) -> np.ndarray:
    if text in contents.variables:
        return contents.variables[text].read()
    try:
        return np.array(text.replace(",", " ").split(), float)
    except ValueError:
        if not Path(text).is_file():
            raise InputError(
                f"--weights {text} is not numbers, a file or a variable; {path} has "
                f"{contents.listing()}"
            ) from None
    other = formats.open_file(Path(text))
    name = next(iter(other.variables)) if len(other.variables) == 1 else "weights"
    with storage.reading(Path(text), "weights"):
        return other.require(Path(text), name).read()


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
