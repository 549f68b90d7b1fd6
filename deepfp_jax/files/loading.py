"""`load_channels`: a whole file as one `Problem`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.problem import Problem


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
    subband: int | None = None,
    csi_error: Any = None,
    csi_error_db: Any = None,
    antenna_power: Any = None,
) -> Channels:
    """Reads a whole `.npy`, `.npz`, `.mat` or HDF5 file. The options are those of `deepfp solve`.

    Levels are linear. `serving` (cells from 0), `weights`, `csi_error` and `antenna_power` may also
    be arrays, with the file's order of users. With `subband`, `freq` becomes the last leading axis.
    """
    file = ChannelFile(
        Path(path),
        power=power,
        noise=noise,
        variable=variable,
        layout=layout,
        serving=serving,
        weights=weights,
        subband=subband,
        csi_error=csi_error,
        csi_error_db=csi_error_db,
        antenna_power=antenna_power,
    )

    shape = file.layout.batch_shape
    cell, slot = (x.reshape(*shape, -1) for x in (file.placement.cell, file.placement.slot))
    return Channels(file.whole(), str(file.layout), cell, slot)
