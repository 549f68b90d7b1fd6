"""The settings that commands share. Field docstrings are the help text. Nothing here needs JAX."""

import dataclasses
from pathlib import Path
from typing import Any, Literal

from deepfp_jax.errors import InputError
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.hexagonal import PRESETS, Scenario, from_dbm

MIXED = ("mixed", "mixed-conditions")


@dataclasses.dataclass(frozen=True)
class ScenarioOptions:
    """Simulated channels. A flag left out keeps the preset's value."""

    scenario: Literal["paper", "paper-text", "mixed", "mixed-conditions"] | None = None
    """The preset: paper by default, or mixed-conditions when training deepfp-plus."""
    cells: int | None = None
    """Hexagonal cells, filled ring by ring (7)."""
    users: int | None = None
    """Users per cell (6)."""
    tx_antennas: int | None = None
    """Antennas per base station (64)."""
    rx_antennas: int | None = None
    """Antennas per user (4)."""
    site_distance_km: float | None = None
    """Distance between neighbouring sites (0.8)."""
    min_distance_km: float | None = None
    """No user is nearer to its site (paper 0.27, paper-text 0.035)."""
    path_loss_db: float | None = None
    """Path loss at 1 km (128.1)."""
    path_loss_slope_db: float | None = None
    """Path loss per decade of distance (37.6)."""
    shadowing_db: float | None = None
    """Standard deviation of the shadowing (8)."""
    fading: Literal["phase", "rayleigh"] | None = None
    """Small-scale fading (paper phase, paper-text rayleigh)."""
    wrap_around: bool | None = None
    """Tile the plane with the network (paper False, paper-text True)."""

    def build(self, levels: "LevelOptions") -> Scenario:
        if self.scenario in MIXED:
            raise InputError(
                f"the {self.scenario} scenario is for training; use paper or paper-text here"
            )
        changes = given(self)
        preset = PRESETS[changes.pop("scenario", "paper")]
        return dataclasses.replace(preset, **changes, **levels.in_dbm())


@dataclasses.dataclass(frozen=True)
class LevelOptions:
    """Power and noise. A file needs both, unless `deepfp generate` wrote it."""

    power_dbm: float | None = None
    """Budget of each base station, in dBm (20 in the scenarios)."""
    noise_dbm: float | None = None
    """Noise per receive antenna, in dBm (paper -80, paper-text -90)."""
    power: float | None = None
    """The budget in linear units, in place of --power-dbm."""
    noise: float | None = None
    """The noise in the unit of --power, in place of --noise-dbm."""

    def linear(self, name: Literal["power", "noise"]) -> float | None:
        """Milliwatts, if it was given in dBm."""
        return _linear(self, name)

    def in_dbm(self) -> dict[str, Any]:
        if self.power is not None or self.noise is not None:
            raise InputError("scenarios take levels in dBm; use --power-dbm and --noise-dbm")
        return given(self)


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """How to read a channel file."""

    variable: str | None = None
    """The variable that holds the channels, if the file has several candidates."""
    layout: str | None = None
    """Axis names such as "rx tx user bs", or native, deepfp-matlab, sionna, sionna-rt, deepmimo."""
    serving: str | None = None
    """For a flat user axis: strongest (default), blocks, or a variable with each user's cell."""
    weights: str | None = None
    """User weights: numbers separated by commas, a variable in the file, or another file."""


@dataclasses.dataclass(frozen=True)
class ConditionOptions:
    """Real networks. With a file, an array is numbers with commas, a variable or another file."""

    subband: int | None = None
    """Each run of this many subcarriers along the freq axis shares its beamformers."""
    csi_error: str | None = None
    """The variance of the error in each channel entry, linear: one, or one per link."""
    csi_error_db: str | None = None
    """The same in dB relative to each link's mean gain, such as -10."""
    antenna_power: str | None = None
    """A limit beside the budget, in the unit of --power or in mW: one, or one per antenna."""
    antenna_power_dbm: float | None = None
    """One limit for every antenna, in dBm."""
    objective: Literal["sum-rate", "proportional-fair", "max-min"] | None = None
    """What to maximise (sum-rate)."""
    min_rate: str | None = None
    """A floor in bit/s/Hz: one, or one per user."""
    max_rate: str | None = None
    """Rate above this earns nothing: one cap, or one per user."""

    def arrays(self) -> dict[str, Any]:
        """Those that were given, as text or numbers."""
        values = {name: getattr(self, name) for name in ("csi_error", "csi_error_db")}
        values |= {"min_rate": self.min_rate, "max_rate": self.max_rate}
        values["antenna_power"] = _linear(self, "antenna_power")
        return {name: value for name, value in values.items() if value is not None}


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

    data: Path | None = None
    """A channel file, in place of a scenario."""
    streams: int | None = None
    """Streams per user (2, or fewer if the antennas are)."""
    simulated: ScenarioOptions = dataclasses.field(default_factory=ScenarioOptions)
    levels: LevelOptions = dataclasses.field(default_factory=LevelOptions)
    file: FileOptions = dataclasses.field(default_factory=FileOptions)


def given(options: Any) -> dict[str, Any]:
    """The fields that were set, those of nested options included."""
    values: dict[str, Any] = {}
    for name, value in vars(options).items():
        if dataclasses.is_dataclass(value):
            values |= given(value)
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
    return [w for name, v in values.items() for w in (f"--{name.replace('_', '-')}", str(v))]


def refuse(options: Any, reason: str, cure: str = "leave it out") -> None:
    """Stops at a flag that would otherwise be ignored."""
    if flags := as_flags(given(options)):
        raise InputError(f"{flags[0]} has no effect {reason}; {cure}")


def _linear(options: Any, name: str) -> Any:
    dbm, value = getattr(options, f"{name}_dbm"), getattr(options, name)
    if dbm is not None and value is not None:
        flag = name.replace("_", "-")
        raise InputError(f"both --{flag} and --{flag}-dbm were given; keep one")
    return value if dbm is None else from_dbm(dbm)
