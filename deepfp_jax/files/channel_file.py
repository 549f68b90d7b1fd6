"""A channel file as problems: its variable, layout, levels, serving cells and conditions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from deepfp_jax.errors import InputError, require_size, warn
from deepfp_jax.files import (
    blocks,
    formats,
    generated,
    serving,
    settings,
    side_arrays,
    spool,
    stored_channels,
)
from deepfp_jax.files.arrays import Region
from deepfp_jax.files.stored_channels import Files
from deepfp_jax.inputs import bands, fields, masks
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.problem import Problem
from deepfp_jax.system import processes

_PLAUSIBLE_SNR_DB = (-30, 80)
_LEVELS = ("power", "noise")


class ChannelFile:
    """An open channel file. Problems are numbered along its batch axes, in row-major order.

    Opening it reads it once, a block at a time, to find bad values and the serving cells.
    If `shared`, every process of the run opens it, and each reads only its own `share`.
    If `singly`, it is made ready for reading one problem at a time.
    Unless it `needs_budget`, the power is infinite if neither the caller nor the file gives one.
    The other keywords are levels, and the weights and conditions that are kept in `arrays`.
    """

    def __init__(
        self,
        files: Files,
        *,
        variable: str | None = None,
        layout: str | None = None,
        conjugate: bool | None = None,
        pick_users: Any = None,
        serving: Any = None,
        cluster: Any = None,
        subband: int | None = None,
        observe: Callable[[int, int], None] = lambda done, total: None,
        shared: bool = False,
        singly: bool = False,
        needs_budget: bool = True,
        **given: Any,
    ) -> None:
        self.paths = stored_channels.file_paths(files)
        self._shared = shared and processes.place()[1] > 1
        self._files = [formats.open_file(path, in_parts=self._shared) for path in self.paths]
        stored = generated.stored_settings(self._files)
        if serving is not None and cluster is not None:
            raise InputError("--serving and --cluster each say who serves; keep one")
        rule = None if cluster is None else masks.parse_rule(cluster)
        serving = stored.get("serving") if serving is None and rule is None else serving
        given = {name: value for name, value in given.items() if value is not None}
        taken = [text for text in (serving, *given.values()) if isinstance(text, str)]
        found = stored_channels.find(
            self._files, variable or stored.get("variable"), layout or stored.get("layout"), taken
        )
        found = stored_channels.picked(found, pick_users)
        self.name, self.notes, self._is_padded = found.name, found.notes, found.is_padded
        self.layout = found.layout.conjugated(conjugate).in_subbands(subband)
        shape = self.layout
        antennas = (shape.size("rx"), shape.size("tx"), shape.longest_subband)
        cure = "choose some users with --pick-users" if shape.flat_users else "split the network"
        require_size(shape.users, shape.size("bs"), *antennas, cure)
        self.share = processes.share_of(shape.problems) if shared else range(shape.problems)
        given |= {n: stored.get(n) for n in _LEVELS if not {n, f"{n}_dbm"} & set(given)}
        if not needs_budget and given.get("power", 0) is None:
            given["power"] = math.inf
        if any(value is None for value in given.values()):
            raise InputError(
                f"{self.where} does not say its power and noise; give both, such as --power-dbm 20 "
                "--noise-dbm -80, or linear values or variables as power and noise"
            )
        # These are checked before the long read of the channels.
        self.power, noise, self.arrays = settings.read(self._files, shape, given)
        _, usual = next(blocks.parts(shape, range(1 if singly else shape.problems), padding=1))
        self._array = spool.if_scattered(
            found.array, shape.batch_axes, next(blocks.regions(shape, usual))
        )
        gains = self._link_gains(observe)
        if "csi_error_db" in self.arrays:
            self.arrays["csi_error"] = gains * self.arrays.pop("csi_error_db")
        self.served_by: np.ndarray | None = None  # [problem, user, bs], for joint transmission
        home, self.placement, self.serving_rule = self._place(serving, rule, gains)
        require_size(self.placement.cells * self.placement.slots, shape.size("bs"), *antennas)
        own_gains = home.served(gains if self.served_by is None else gains * self.served_by)
        self.noise = home.served(noise) if np.ndim(noise) else noise
        self.has_channel = own_gains > 0
        self.median_snr_db = self._median_snr_db(own_gains, home)

    @property
    def where(self) -> str:
        more = len(self.paths) - 1
        return f"{self.paths[0]}" + f" and {more} more" * bool(more)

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

    def goal_fields(self, numbers: np.ndarray) -> dict[str, Any]:
        """The arrays of these problems that `solve` takes, such as their floors and caps."""
        return self._taken(fields.split_goal(self.arrays)[1], numbers)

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

    def _links(self, region: Region) -> np.ndarray:
        return self.layout.to_links(self._array.read(region))

    def _problem(self, links: np.ndarray, numbers: np.ndarray) -> Problem:
        subband = self.layout.subband
        owners = numbers[..., bands.subband_of(links.shape[-5], subband)] if subband else numbers
        taken = self._taken(
            fields.split_goal(self.arrays)[0] | {"served_by": self.served_by}, numbers
        )
        power, noise = self.power[numbers] if np.ndim(self.power) == 2 else self.power, self.noise
        if np.ndim(noise):  # An empty slot needs some noise too.
            noise = self._on_grid(noise[numbers], numbers)
            noise = np.where(noise > 0, noise, noise.max())
        problem = Problem(self._on_grid(links, owners), power, noise, subband=subband, **taken)
        problem.has_flat_file = self.layout.flat_users and self.served_by is not None
        return problem

    def _taken(self, arrays: dict[str, Any], numbers: np.ndarray) -> dict[str, Any]:
        return {
            name: self._on_grid(x[numbers], numbers) if fields.has_users(name) else x[numbers]
            for name, x in arrays.items()
            if x is not None
        }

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
                block = self._array.read(region)
                self._require_finite(block, region)
                means = mean_gains(links := layout.to_links(block), layout.subband)
                if self._is_padded:  # The mean is over the antennas that exist.
                    np.divide(means, mean_gains(links != 0, layout.subband), means, where=means > 0)
                gains.append(means.reshape(-1, *means.shape[-2:]))
            observe(part.stop - self.share.start, len(self.share))
        own = np.concatenate(gains)
        return processes.gather(own, layout.problems) if self._shared else own

    def _require_finite(self, block: np.ndarray, region: Region) -> None:
        if not np.isfinite(block).all():
            place = np.argwhere(~np.isfinite(block))[0]
            places = (place + [part.start or 0 for part in region]).tolist()
            if picked := self.layout.picked:
                axis = self.layout.axes.index("user")
                places[axis] = picked[0][places[axis]]
            index = tuple(places)
            raise InputError(
                f"{self.name} in {self.where} holds {block[tuple(place)]} at index {index} "
                f"({' '.join(self.layout.axes)}, from 0); replace it, with 0 for no path"
            )

    def _place(
        self, given: Any, rule: masks.Rule | None, gains: np.ndarray
    ) -> tuple[serving.Placement, serving.Placement, str]:
        """The users by their strongest serving station and on the problem's grid, and the rule."""
        layout, stations = self.layout, self.layout.size("bs")
        found, words = self._serving(given, rule, gains)
        if found.ndim == 2:
            return (placement := serving.place_users(found, stations)), placement, words
        self.served_by, grid = found, serving.ungrouped(layout)
        return grid._replace(cell=(gains * found).argmax(-1), cells=stations), grid, words

    def _serving(
        self, given: Any, rule: masks.Rule | None, gains: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """Each user's cell, or a mask."""
        layout = self.layout
        if rule is not None:
            return rule.mask(serving.pooled(layout, gains)), str(rule)
        if given is None and not layout.flat_users:
            return serving.in_blocks(layout), "the cell axis"
        if given is None or self._is_rule(given, "strongest"):
            found, words = serving.pooled(layout, gains).argmax(-1), "strongest"
        elif self._is_rule(given, "blocks"):
            found, words = serving.in_blocks(layout), "blocks"
        else:
            array = side_arrays.read("serving", given, self._files, "strongest, blocks, numbers")
            found, words = serving.from_array(
                layout, array, str(given) if array.origin else "serving"
            )
        if found.ndim == 2 and not layout.flat_users:
            if not words.startswith("the mask"):
                raise InputError(
                    "the cell axis already says who serves; drop --serving, or give a mask"
                )
            found = found[..., None] == np.arange(layout.size("bs"))
        return found, words

    def _is_rule(self, given: Any, rule: str) -> bool:
        if not isinstance(given, str):
            return False
        return given == rule or (
            given.strip().lower() == rule and given not in self._files[0].variables
        )

    def _median_snr_db(self, own_gains: np.ndarray, home: serving.Placement) -> float:
        """Of the serving links that exist, per antenna pair and at full power."""
        power = home.served(np.atleast_2d(self.power)[:, None])
        if np.isinf(power).any():
            return math.inf
        snr = own_gains * power / self.noise
        median = 10 * math.log10(np.median(snr[snr > 0])) if snr.any() else -math.inf
        if not _PLAUSIBLE_SNR_DB[0] <= median <= _PLAUSIBLE_SNR_DB[1]:
            warn(
                f"a median SNR of {median:.0f} dB points to a mistake in units: check dBm against "
                "linear values, and that the channels are amplitudes with path loss included"
            )
        return median
