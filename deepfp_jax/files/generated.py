"""The channel files that `deepfp generate` writes. They carry their own power and noise."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import require_count
from deepfp_jax.files import paths
from deepfp_jax.files.tree import Contents
from deepfp_jax.inputs import units
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.inputs.masks import Rule
from deepfp_jax.scenarios import estimates
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.cell_free import CellFree
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.hexagonal import Scenario
from deepfp_jax.system import storage

# A file gets the oldest version that can hold it: 2 added bands and estimates, and 3 the mask.
FORMAT_VERSION = 3
_VERSION_NAME = "deepfp_channels_version"


def layout_of(has_band: bool, is_joint: bool = False) -> str:
    return f"batch {'freq ' * has_band}{'cell ' * (not is_joint)}user bs rx tx"


def write(
    path: Path,
    scenario: Scenario | CellFree,
    samples: int,
    seed: int,
    split: Split,
    observe: Callable[[int, int], None],
    band: Band | None = None,
    estimator: Estimator | None = None,
    rule: Rule | None = None,
) -> tuple[int, ...]:
    """Returns the shape of the channels. HDF5 is written a problem at a time."""
    require_count("samples", samples)
    require_count("seed", seed, least=0)
    storage.prepare_output(path, (".npz", ".mat", ".h5", ".hdf5"))
    cells, users, stations = scenario.links
    links = (cells, users, stations) if rule is None else (cells * users, stations)
    frequencies = (band.subcarriers,) if band else ()
    shape = (samples, *frequencies, *links, scenario.rx_antennas, scenario.tx_antennas)
    storage.require_room(path, 8 * int(np.prod(shape, dtype=object)))
    kinds: dict[str, tuple[tuple[int, ...], type]] = {"channels": (shape, np.complex64)}
    if estimator:
        kinds |= {"estimate": kinds["channels"], "csi_error": ((samples, *links), np.float64)}
    if rule is not None:
        kinds["served_by"] = ((samples, *links), np.bool_)
    settings = dataclasses.asdict(scenario) | {"seed": seed, "split": split}
    for part in filter(None, (band, estimator)):
        settings |= vars(part)
    if rule is not None:
        settings["cluster"] = str(rule)
    power, noise = units.linear([scenario.power_dbm, scenario.noise_dbm], "dbm")
    beside = {
        _VERSION_NAME: FORMAT_VERSION if rule is not None else 2 if band or estimator else 1,
        "power": power,
        "noise": noise,
        "settings": json.dumps(settings),
    }
    if band:  # MATLAB drops trailing axes of length 1, so the rank does not tell.
        beside["subcarriers"] = band.subcarriers

    def filled(allocate: Callable[[str, tuple[int, ...], type], Any]) -> dict[str, Any]:
        arrays = {name: allocate(name, *kind) for name, kind in kinds.items()}
        for index in range(samples):
            true = scenario.draw(generator(seed, split, index), band).reshape(shape[1:])
            arrays["channels"][index], mask = true, None
            if rule is not None or estimator:
                gains = mean_gains(true).reshape(-1, *links).mean(0)
            if rule is not None:
                arrays["served_by"][index] = mask = rule.mask(gains)
            if estimator:
                variance = estimator.variance(gains, power / noise, mask)
                arrays["csi_error"][index] = variance
                rng = generator(seed, split, index, estimates.STREAM)
                arrays["estimate"][index] = estimates.draw(rng, true, gains, variance)
            observe(index + 1, samples)
        return arrays

    if path.suffix.lower() in (".npz", ".mat"):
        storage.write_arrays(path, filled(lambda _, *kind: np.empty(*kind)) | beside)
        return shape
    import h5py

    with storage.atomic(path) as temporary, h5py.File(temporary, "w", locking=False) as file:
        filled(file.create_dataset)
        file.update(beside)
    return shape


def stored_settings(files: Sequence[Contents]) -> dict[str, Any]:
    """The variable, layout, mask and levels of generated files that agree; nothing for others."""
    first, *others = map(_settings_of, files)
    if not others or not first:
        return first
    agreed = {name: x for name, x in first.items() if all(o.get(name) == x for o in others)}
    return agreed | ({"layout": f"batch {first['layout']}"} if "layout" in agreed else {})


def _settings_of(contents: Contents) -> dict[str, Any]:
    if _VERSION_NAME not in contents.variables:
        return {}
    path = contents.path

    def number(name: str) -> float:
        with storage.reading(path, "generated channels"):
            return float(paths.array_of(paths.resolve(contents, name)).read().item())

    storage.require_version(path, int(number(_VERSION_NAME)), FORMAT_VERSION)
    is_joint = "served_by" in contents.variables
    found = {
        "variable": "channels",
        "layout": layout_of("subcarriers" in contents.variables, is_joint),
    }
    found |= {"serving": "served_by"} if is_joint else {}
    return found | {name: number(name) for name in ("power", "noise")}
