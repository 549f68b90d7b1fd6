"""The channel files that `deepfp generate` writes. They carry their own power and noise."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.errors import require_count
from deepfp_jax.files.formats import Contents
from deepfp_jax.scenarios.draws import Split, generator
from deepfp_jax.scenarios.hexagonal import Scenario, from_dbm
from deepfp_jax.system import storage

FORMAT_VERSION = 1
_VERSION_NAME = "deepfp_channels_version"


def write(
    path: Path,
    scenario: Scenario,
    samples: int,
    seed: int,
    split: Split,
    observe: Callable[[int, int], None],
) -> tuple[int, ...]:
    """Returns the shape of the channels. HDF5 is written a problem at a time."""
    require_count("samples", samples)
    require_count("seed", seed, least=0)
    storage.prepare_output(path, (".npz", ".mat", ".h5", ".hdf5"))
    cells = scenario.cells
    shape = (samples, cells, scenario.users, cells, scenario.rx_antennas, scenario.tx_antennas)
    storage.require_room(path, 8 * int(np.prod(shape, dtype=object)))
    beside = {
        _VERSION_NAME: FORMAT_VERSION,
        "power": from_dbm(scenario.power_dbm),
        "noise": from_dbm(scenario.noise_dbm),
        "settings": json.dumps(dataclasses.asdict(scenario) | {"seed": seed, "split": split}),
    }

    def fill(channels: Any) -> Any:
        for index in range(samples):
            channels[index] = scenario.draw(generator(seed, split, index))
            observe(index + 1, samples)
        return channels

    if path.suffix.lower() in (".npz", ".mat"):
        storage.write_arrays(path, {"channels": fill(np.empty(shape, np.complex64)), **beside})
        return shape
    import h5py

    with storage.atomic(path) as temporary, h5py.File(temporary, "w", locking=False) as file:
        fill(file.create_dataset("channels", shape, np.complex64))
        file.update(beside)
    return shape


def stored_settings(path: Path, contents: Contents) -> dict[str, Any]:
    """The variable, layout, power and noise of a generated file; nothing for any other."""
    if _VERSION_NAME not in contents.variables:
        return {}

    def number(name: str) -> float:
        with storage.reading(path, "generated channels"):
            return float(contents.require(path, name).read().item())

    storage.require_version(path, int(number(_VERSION_NAME)), FORMAT_VERSION)
    layout = "batch cell user bs rx tx"
    return {"variable": "channels", "layout": layout} | {n: number(n) for n in ("power", "noise")}
