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
from deepfp_jax.scenarios import estimates
from deepfp_jax.scenarios.band import Band
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.hexagonal import Scenario, from_dbm
from deepfp_jax.system import storage

FORMAT_VERSION = 2
# A file with no band and no estimates holds nothing that version 2 added.
_PLAIN_VERSION = 1
_VERSION_NAME = "deepfp_channels_version"


def layout_of(has_band: bool) -> str:
    return f"batch {'freq ' * has_band}cell user bs rx tx"


def write(
    path: Path,
    scenario: Scenario,
    samples: int,
    seed: int,
    split: Split,
    observe: Callable[[int, int], None],
    band: Band | None = None,
    estimator: Estimator | None = None,
) -> tuple[int, ...]:
    """Returns the shape of the channels. HDF5 is written a problem at a time."""
    require_count("samples", samples)
    require_count("seed", seed, least=0)
    storage.prepare_output(path, (".npz", ".mat", ".h5", ".hdf5"))
    links = (scenario.cells, scenario.users, scenario.cells)
    frequencies = (band.subcarriers,) if band else ()
    shape = (samples, *frequencies, *links, scenario.rx_antennas, scenario.tx_antennas)
    storage.require_room(path, 8 * int(np.prod(shape, dtype=object)))
    kinds: dict[str, tuple[tuple[int, ...], type]] = {"channels": (shape, np.complex64)}
    if estimator:
        kinds |= {"estimate": kinds["channels"], "csi_error": ((samples, *links), np.float64)}
    settings = dataclasses.asdict(scenario) | {"seed": seed, "split": split}
    for part in filter(None, (band, estimator)):
        settings |= vars(part)
    power, noise = from_dbm(scenario.power_dbm), from_dbm(scenario.noise_dbm)
    beside = {
        _VERSION_NAME: FORMAT_VERSION if band or estimator else _PLAIN_VERSION,
        "power": power,
        "noise": noise,
        "settings": json.dumps(settings),
    }
    if band:  # MATLAB drops trailing axes of length 1, so the rank does not tell.
        beside["subcarriers"] = band.subcarriers

    def filled(allocate: Callable[[str, tuple[int, ...], type], Any]) -> dict[str, Any]:
        arrays = {name: allocate(name, *kind) for name, kind in kinds.items()}
        for index in range(samples):
            arrays["channels"][index] = true = scenario.draw(generator(seed, split, index), band)
            if estimator:
                gains = estimates.mean_gains(true).reshape(-1, *links).mean(0)
                arrays["csi_error"][index] = variance = estimator.variance(gains, power / noise)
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
    """The variable, layout, power and noise of generated files that agree; nothing for others."""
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
    layout = layout_of(has_band="subcarriers" in contents.variables)
    return {"variable": "channels", "layout": layout} | {n: number(n) for n in ("power", "noise")}
