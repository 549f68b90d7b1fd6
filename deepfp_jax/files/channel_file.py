"""A channel file as problems: its variable, layout, levels, serving cells and conditions."""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError, require_size
from deepfp_jax.files import beside, blocks, formats, generated, serving
from deepfp_jax.files.formats import Region
from deepfp_jax.files.layouts import choose_layout
from deepfp_jax.problem import Problem, as_level, require_floors_under_caps
from deepfp_jax.scenarios import estimates
from deepfp_jax.system import processes

_USUAL_NAMES = ("channels", "channel", "chn", "h")
_PLAUSIBLE_SNR_DB = (-30, 80)
_SPREAD = {
    "weights": beside.per_user,
    "min_rate": beside.per_user,
    "max_rate": beside.per_user,
    "csi_error": beside.per_link,
    "csi_error_db": beside.per_link,
    "antenna_power": beside.per_antenna,
}
_RATE_BOUNDS = ("min_rate", "max_rate")


class ChannelFile:
    """An open channel file. Problems are numbered along its batch axes, in row-major order.

    Opening it reads it once, a block at a time, to find bad values and the serving cells.
    If `shared`, every process of the run opens it, and each reads only its own `share`.
    The other keywords are weights and conditions, kept in `arrays` with the problem as first axis.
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
        subband: int | None = None,
        observe: Callable[[int, int], None] = lambda done, total: None,
        shared: bool = False,
        **arrays: Any,
    ) -> None:
        self.path, self._shared = path, shared and processes.place()[1] > 1
        self._contents = contents = formats.open_file(path, in_parts=self._shared)
        stored = generated.stored_settings(path, contents)
        self.name = variable or stored.get("variable") or _find_channels(path, contents)
        self._array = contents.require(path, self.name)
        self.layout = shape = choose_layout(
            layout or stored.get("layout"), self._array.shape, contents.origin, self.name
        ).in_subbands(subband)
        antennas = (shape.size("rx"), shape.size("tx"), min(subband or 1, shape.size("freq")))
        require_size(shape.users, shape.size("bs"), *antennas)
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
        self.arrays = self._read_arrays(arrays)
        gains = self._link_gains(observe)
        if "csi_error_db" in self.arrays:
            self.arrays["csi_error"] = gains * estimates.from_db(self.arrays.pop("csi_error_db"))
        self.placement, self.serving_rule = self._place(serving, gains)
        cells, slots = self.placement.cells, self.placement.slots
        require_size(cells * slots, cells, *antennas)
        own_gains = np.take_along_axis(gains, self.placement.cell[..., None], -1)[..., 0]
        self.has_channel = own_gains > 0
        self.median_snr_db = self._median_snr_db(own_gains)

    def blocks(self) -> Iterator[tuple[int, np.ndarray, Problem]]:
        """This process's problems, a bounded amount at a time.

        Each part comes with the number at which its block begins, and with its own numbers.
        """
        for begin, numbers, links in self._parts():
            yield begin, numbers, self._problem(links, numbers)

    def problems(self, numbers: np.ndarray) -> Problem:
        """With subbands, `numbers` is `[band, subband]` and holds whole bands."""
        runs = (range(run[0], run[-1] + 1) for run in numbers.reshape(len(numbers), -1))
        regions = (region for run in runs for region in blocks.regions(self.layout, run))
        return self._problem(np.concatenate([self._links(r) for r in regions]), numbers)

    def whole(self) -> Problem:
        """Every problem, with the file's batch axes in front."""
        shape = self.layout.batch_shape
        stored = (*shape[:-1], self.layout.size("freq")) if self.layout.subband else shape
        rows = np.concatenate([x.reshape(-1, *x.shape[-4:]) for _, _, x in self._parts()])
        numbers = np.arange(self.layout.problems).reshape(shape)
        return self._problem(rows.reshape(stored + rows.shape[1:]), numbers)

    def rate_bounds(self, numbers: np.ndarray) -> dict[str, Any]:
        """The floors and caps of these problems, as `solve` takes them."""
        given = (name for name in _RATE_BOUNDS if name in self.arrays)
        return {name: self._on_grid(self.arrays[name][numbers], numbers) for name in given}

    def _parts(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        padding = self.placement.cells * self.placement.slots / self.layout.users
        for begin, part in blocks.parts(self.layout, self.share, padding):
            first = part.start
            for links in map(self._links, blocks.regions(self.layout, part)):
                shape = [len(links)]
                if subband := self.layout.subband:
                    shape.append(-(-links.shape[1] // subband))
                numbers = np.arange(first, first := first + math.prod(shape)).reshape(shape)
                yield begin, numbers, links

    def _read(self, region: Region) -> np.ndarray:
        block = self._array.read(region[: len(self._array.shape)])
        return block.reshape(block.shape + (1,) * (len(region) - block.ndim))

    def _links(self, region: Region) -> np.ndarray:
        return self.layout.to_links(self._read(region))

    def _problem(self, links: np.ndarray, numbers: np.ndarray) -> Problem:
        subband, owners = self.layout.subband, numbers
        if subband:
            owners = numbers[..., np.arange(links.shape[-5]) // subband]
        taken = {name: x[numbers] for name, x in self.arrays.items() if name not in _RATE_BOUNDS}
        for name in {"weights", "csi_error"} & set(taken):
            taken[name] = self._on_grid(taken[name], numbers)
        channels = self._on_grid(links, owners)
        return Problem(channels, self.power, self.noise, subband=subband, **taken)

    def _on_grid(self, values: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """`[*numbers.shape, user, ...]` with a cell and a slot in place of the user."""
        rows = values.reshape(numbers.size, *values.shape[numbers.ndim :])
        grid = self.placement.of(numbers.ravel()).to_grid(rows)
        return grid.reshape(numbers.shape + grid.shape[1:])

    def _link_gains(self, observe: Callable[[int, int], None]) -> np.ndarray:
        """Mean |h|^2 of every link, `[problem, user, bs]`."""
        layout = self.layout
        gains = [np.empty((0, layout.users, layout.size("bs")))]
        for _, part in blocks.parts(layout, self.share, padding=1):
            for region in blocks.regions(layout, part):
                block = self._read(region)
                self._require_finite(block, region)
                means = estimates.mean_gains(layout.to_links(block), layout.subband)
                gains.append(means.reshape(-1, *means.shape[-2:]))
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
            values = beside.per_user(layout, np.asarray(rule), "serving")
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
            values = beside.per_user(layout, self._contents.variables[rule].read(), rule)
            first = int(self._contents.origin == "matlab" and not (values == 0).any())
            cell = serving.listed(layout, values, first, rule)
            words = f"variable {rule}, counted from {first}"
        return serving.place_users(cell, layout.size("bs")), words

    def _read_arrays(self, given: dict[str, Any]) -> dict[str, np.ndarray]:
        """Their values are checked here, before the long read of the channels."""
        given = {"weights": 1.0} | {name: x for name, x in given.items() if x is not None}
        if {"csi_error", "csi_error_db"} <= set(given):
            raise InputError("both --csi-error and --csi-error-db were given; keep one")
        arrays = {}
        for name, source in given.items():
            values = beside.read(name, source, self.path, self._contents)
            checked = estimates.from_db(values) if name == "csi_error_db" else values
            as_level(name, checked)
            arrays[name] = _SPREAD[name](self.layout, values, name)
        as_level("power", self.power)
        as_level("noise", self.noise)
        if set(_RATE_BOUNDS) <= set(arrays):
            require_floors_under_caps(arrays["min_rate"], arrays["max_rate"])
        return arrays

    def _median_snr_db(self, own_gains: np.ndarray) -> float:
        """Of the serving links that exist, per antenna pair and at full power."""
        power = np.broadcast_to(self.power, self.placement.cells)[self.placement.cell]
        snr = own_gains * power / self.noise
        median = 10 * math.log10(np.median(snr[snr > 0])) if snr.any() else -math.inf
        if not _PLAUSIBLE_SNR_DB[0] <= median <= _PLAUSIBLE_SNR_DB[1]:
            warnings.warn(
                f"a median SNR of {median:.0f} dB points to a mistake in units: check dBm against "
                "linear values, and that the channels are amplitudes with path loss included",
                RuntimeWarning,
                stacklevel=4,
            )
        return median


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
