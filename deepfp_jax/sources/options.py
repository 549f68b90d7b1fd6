"""The settings that commands share. Field docstrings are the help text. Nothing here needs JAX."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

from deepfp_jax import objectives
from deepfp_jax.errors import InputError
from deepfp_jax.files.stored_channels import file_paths
from deepfp_jax.inputs import masks, units
from deepfp_jax.inputs.fields import FIELDS
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.cell_free import CellFree
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.hexagonal import PRESETS, Scenario

MIXED = ("mixed", "mixed-conditions")
CELL_FREE = "cell-free"
_CELL_FREE_CLUSTER = 4


@dataclasses.dataclass(frozen=True)
class ScenarioOptions:
    """Simulated channels. A flag left out keeps the preset's value."""

    scenario: Literal["paper", "paper-text", "cell-free", "mixed", "mixed-conditions"] | None = None
    """The preset: paper by default, or mixed-conditions when training deepfp-plus."""
    cells: int | None = None
    """Hexagonal cells, filled ring by ring (7)."""
    users: int | None = None
    """Users per cell (6), or in all if cell-free (40)."""
    tx_antennas: int | None = None
    """Antennas per base station (64, cell-free 4)."""
    rx_antennas: int | None = None
    """Antennas per user (4, cell-free 1)."""
    access_points: int | None = None
    """Of a cell-free network (100)."""
    side_km: float | None = None
    """Of its square (1)."""
    site_distance_km: float | None = None
    """Distance between neighbouring sites (0.8)."""
    min_distance_km: float | None = None
    """No user is nearer to its site (paper 0.27, paper-text 0.035)."""
    path_loss_db: float | None = None
    """Path loss at 1 km (128.1, cell-free 140.6)."""
    path_loss_slope_db: float | None = None
    """Path loss per decade of distance (37.6, cell-free 36.7)."""
    shadowing_db: float | None = None
    """Standard deviation of the shadowing (8, cell-free 4)."""
    fading: Literal["phase", "rayleigh"] | None = None
    """Small-scale fading (paper phase, others rayleigh)."""
    wrap_around: bool | None = None
    """Tile the plane with the network (paper False, others True)."""

    def build(self, levels: "LevelOptions") -> Scenario | CellFree:
        if self.scenario in MIXED:
            raise InputError(
                f"the {self.scenario} scenario is for training; use paper, paper-text or "
                "cell-free here"
            )
        changes = given(self)
        name = changes.pop("scenario", "paper")
        preset = CellFree() if name == CELL_FREE else PRESETS[name]
        if foreign := {flag: x for flag, x in changes.items() if flag not in vars(preset)}:
            cure = (
                "use --access-points and --side-km"
                if name == CELL_FREE
                else "add --scenario cell-free"
            )
            raise InputError(f"{as_flags(foreign)[0]} has no effect in the {name} scenario; {cure}")
        return dataclasses.replace(preset, **changes, **levels.in_dbm())


@dataclasses.dataclass(frozen=True)
class LevelOptions:
    """A file needs both, unless `deepfp generate` wrote it. min-power needs no budget."""

    power_dbm: float | str | None = None
    """The budget of a base station (20, cell-free 23). With a file it may be one per station:
    numbers with commas, a variable or another file."""
    noise_dbm: float | str | None = None
    """Noise per receive antenna (paper -80, paper-text -90, cell-free -94). With a file it may
    be one per user."""
    power: float | str | None = None
    """In place of --power-dbm: linear, or with a unit such as 40W, 100mW or 20dBm."""
    noise: float | str | None = None
    """In place of --noise-dbm: in the unit of --power, or with its own."""

    def in_dbm(self) -> dict[str, Any]:
        """For a scenario."""
        levels = {}
        for name, (value, unit) in single_values(given(self)).items():
            if not units.is_absolute(unit):
                raise InputError("scenarios take levels in dBm; use --power-dbm and --noise-dbm")
            levels[f"{name}_dbm"] = units.in_dbm(value, unit)
        return levels


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """How to read a channel file. `deepfp inspect FILE` suggests these."""

    variable: str | None = None
    """The channels, if several variables could be: H, sim.H, H{2}, Hr+1j*Hi, or bs0,bs1."""
    layout: str | None = None
    """Axis names such as "rx tx user bs" or "(user rx=2) tx", or native, deepfp-matlab, sionna,
    sionna-rt or deepmimo."""
    conjugate: bool | None = None
    """For code that writes the received signal as h' * w. Ours is y = H x."""
    pick_users: str | None = None
    """Only these users, from 0: numbers with commas, or START:STOP:STEP."""
    serving: str | None = None
    """For a flat user axis: strongest (default), blocks, each user's cell, or a station-by-user
    mask. A mask may give a user several stations."""
    weights: str | None = None
    """User weights: numbers with commas, a variable in the file, or another file."""


@dataclasses.dataclass(frozen=True)
class JointOptions:
    """Joint transmission."""

    cluster: str | None = None
    """Serve each user from its N strongest stations (4), from those within a range of its
    strongest (10dB), both (4,10dB), or all. By default from one, or from 4 if cell-free."""

    def rule(self, scenario: Scenario | CellFree) -> masks.Rule | None:
        if self.cluster is None:
            return masks.Rule(_CELL_FREE_CLUSTER) if isinstance(scenario, CellFree) else None
        return masks.parse_rule(self.cluster)


_FieldOptions: Any = dataclasses.make_dataclass(
    "_FieldOptions",
    [
        (name, str | None, dataclasses.field(default=None, metadata={"help": field.help}))
        for name, field in FIELDS.items()
        if field.help
    ],
    frozen=True,
)


@dataclasses.dataclass(frozen=True)
class ConditionOptions(_FieldOptions):
    """Real networks. An array is numbers with commas, a variable or another file."""

    csi_error_db: str | None = None
    """In place of --csi-error: in dB relative to each link's mean gain, such as -10."""
    antenna_power_dbm: float | str | None = None
    """In place of --antenna-power: in dBm."""
    min_sinr_db: str | None = None
    """In place of --min-rate: the SINR in dB, which stands for the rate log2(1 + SINR)."""
    subband: int | None = None
    """Each run of this many subcarriers along the freq axis shares its beamformers."""
    objective: Literal[tuple(objectives.TABLE)] | None = None  # type: ignore[valid-type]
    """What to optimise (sum-rate). min-power needs --min-rate or --min-sinr-db."""

    def arrays(self) -> dict[str, Any]:
        """Those that were given, as text or numbers."""
        return {n: x for n, x in given(self).items() if n not in ("subband", "objective")}


Start = Literal["matched", "random", "mrt", "zf", "rzf", "rzf-local", "rzf-multicell", "zf-greedy"]


@dataclasses.dataclass(frozen=True)
class SolverOptions:
    """The arguments of the library's `solve`."""

    streams: int | None = None
    """Streams per user (2, or fewer if the antennas are)."""
    iterations: int | None = None
    """100, or a learned method's layers. The default method takes as many as a problem needs."""
    tol: float | None = None
    """Stop once the gain that remains is estimated at no more than this share."""
    init: Start | None = None
    """The start, which may be a closed-form method's answer (the method's own)."""
    starts: int | None = None
    """Solve from this many starts, the usual one first, and keep the best (1)."""
    links: int | None = None
    """Solve with each user's own link and its strongest others, this many in all (every link)."""
    model: Path | None = None
    """A run's folder, a model file or a shipped model's name, in place of the default model."""
    precision: Literal["single", "double"] | None = None
    """By default single, and double for the problems that need it."""
    bound: Literal["eigenvalue", "frobenius"] | None = None
    """fastfp's choice of lambda."""


@dataclasses.dataclass(frozen=True)
class BandOptions:
    """Frequency-selective channels from a scenario."""

    subcarriers: int | None = None
    """Subcarriers in each drop (one subband, or no freq axis)."""
    spacing_khz: float | None = None
    """Between them (360: one sample per resource block of 12 x 30 kHz)."""
    delay_spread_ns: float | None = None
    """RMS delay spread (300)."""

    def build(self, subband: int | None = None) -> Band | None:
        if self.subcarriers is None and subband is None:
            refuse(self, "on one subcarrier", "give --subcarriers")
            return None
        settings: dict[str, Any] = {"subcarriers": subband} | given(self)
        return Band(**settings)


@dataclasses.dataclass(frozen=True)
class EstimateOptions:
    """Channel estimates, drawn from the true channels."""

    estimate: Literal["pilots", "own-links"] | None = None
    """MMSE from a noisy pilot per antenna, or own users exactly and all others by mean gain."""
    pilot_db: float | None = None
    """The energy of a pilot over the station's budget (0)."""

    def build(self) -> Estimator | None:
        if self.estimate != "pilots" and self.pilot_db is not None:
            raise InputError("--pilot-db has no effect without --estimate pilots; add that")
        return Estimator(self.estimate, self.pilot_db or 0.0) if self.estimate else None


@dataclasses.dataclass(frozen=True)
class ChannelOptions:
    """Where the problems come from."""

    data: tuple[Path, ...] | None = None
    """A channel file in place of a scenario, or several that stack along a new first axis."""
    streams: int | None = None
    """Streams per user (2, or fewer if the antennas are)."""
    simulated: ScenarioOptions = dataclasses.field(default_factory=ScenarioOptions)
    levels: LevelOptions = dataclasses.field(default_factory=LevelOptions)
    file: FileOptions = dataclasses.field(default_factory=FileOptions)
    joint: JointOptions = dataclasses.field(default_factory=JointOptions)

    def files(self) -> list[str]:
        """As absolute paths."""
        return [] if self.data is None else [str(path.absolute()) for path in file_paths(self.data)]


def given(options: Any) -> dict[str, Any]:
    """The fields that were set, those of nested options included."""
    values: dict[str, Any] = {}
    for name, value in vars(options).items():
        if dataclasses.is_dataclass(value):
            values |= given(value)
        elif isinstance(value, tuple | list):
            values[name] = [str(x) for x in value] if len(value) > 1 else str(value[0])
        elif value is not None:
            values[name] = str(value) if isinstance(value, Path) else value
    return values


def with_values(options: Any, values: dict[str, Any]) -> Any:
    """The inverse of `given`: a copy with every field that `values` names replaced."""
    changes = {
        name: with_values(value, values) if dataclasses.is_dataclass(value) else values[name]
        for name, value in vars(options).items()
        if name in values or dataclasses.is_dataclass(value)
    }
    return dataclasses.replace(options, **changes)


def as_flags(values: dict[str, Any]) -> list[str]:
    words = []
    for name, value in values.items():
        words.append(units.flag("no_" * (value is False) + name))
        if not isinstance(value, bool):
            words += map(str, value if isinstance(value, list) else [value])
    return words


def refuse(options: Any, reason: str, cure: str = "leave it out") -> None:
    """Stops at a flag that would otherwise be ignored."""
    if flags := as_flags(given(options)):
        raise InputError(f"{flags[0]} has no effect {reason}; {cure}")


def single_values(values: dict[str, Any]) -> dict[str, tuple[float, str | None]]:
    """Each as one number and its unit, by its name without `_dbm`."""
    units.require_one_of_each(values)
    found = {}
    for flag, text in values.items():
        typed = units.parse(str(text))
        if typed is None or typed.values.size != 1:
            raise InputError(
                f"{' '.join(as_flags({flag: text}))} is not a number; a scenario takes one, and "
                "arrays need --data"
            )
        name, unit = units.meant(flag, typed.unit)
        found[name] = (float(typed.values[0]), unit)
    return found
