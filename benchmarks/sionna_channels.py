"""`python -m benchmarks.sionna_channels FOLDER`: 3GPP 38.901 drops. Needs the `sionna` extra.

These are for testing only. No shipped model has seen them, in training or in validation.
"""

from pathlib import Path

import numpy as np

import deepfp_jax as dfp
from benchmarks import command

_CARRIER_HZ = 3.5e9
_SPACING_HZ = 360e3
# Scenario, the base station's rows, columns and polarisation, and the user's columns; then
# users per sector and frequencies.
SETTINGS: dict[str, tuple] = {
    "umi-4x4-dual": ("umi", 4, 4, "dual", 1),
    "umi-1x16-single": ("umi", 1, 16, "single", 1),
    "umi-2x4-dual": ("umi", 2, 4, "dual", 1),
    "uma-4x8-dual-4rx": ("uma", 4, 8, "dual", 2),
    "uma-band": ("uma", 2, 4, "dual", 1, 2, 4),
}


def draw(
    scenario: str,
    rows: int,
    columns: int,
    polarisation: str,
    ue_columns: int,
    users: int = 3,
    frequencies: int = 1,
    rings: int = 1,
) -> np.ndarray:
    """One drop of 21 sectors, or 57 in two rings. Its axes are batch user rx bs tx time freq."""
    import torch
    from sionna.phy import channel

    def array(rows: int, columns: int, polarisation: str, pattern: str) -> object:
        return channel.tr38901.PanelArray(
            num_rows_per_panel=rows,
            num_cols_per_panel=columns,
            polarization=polarisation,
            polarization_type="cross" if polarisation == "dual" else "V",
            antenna_pattern=pattern,
            carrier_frequency=_CARRIER_HZ,
        )

    from sionna.sys import gen_hexgrid_topology

    model = {"umi": channel.tr38901.UMi, "uma": channel.tr38901.UMa}[scenario](
        carrier_frequency=_CARRIER_HZ,
        o2i_model="low",
        ut_array=array(1, ue_columns, "dual", "omni"),
        bs_array=array(rows, columns, polarisation, "38.901"),
        direction="downlink",
    )
    model.set_topology(
        *gen_hexgrid_topology(1, num_rings=rings, num_ut_per_sector=users, scenario=scenario)
    )
    offsets = _SPACING_HZ * torch.arange(frequencies)
    paths = model(1, 1.0)
    # One frequency at a time, since all paths on all of them would not fit in memory.
    each = [channel.cir_to_ofdm_channel(x[None], *paths, normalize=False) for x in offsets]
    return torch.cat(each, -1).numpy()


def slot(rings: int, seed: int) -> dfp.Problem:
    """That of `examples/sionna_system.py`: UMa sectors of 6 users, 32 x 2, on 8 subcarriers."""
    from scipy.optimize import linear_sum_assignment
    from sionna.phy import config

    config.device, config.seed = "cpu", seed  # A GPU would draw other channels.
    h = draw("uma", 2, 8, "dual", 1, 6, 8, rings)[0, :, :, :, :, 0].transpose(4, 0, 2, 1, 3)
    # Sectors take equal numbers of users, with the best links that this allows.
    gains = np.log(np.mean(abs(h) ** 2, (0, 3, 4))).T.repeat(6, 0)
    h = h[:, linear_sum_assignment(gains, maximize=True)[1]]
    return dfp.Problem(np.ascontiguousarray(h.reshape(8, -1, 6, *h.shape[2:])), 40.0, 10**-12.2)


def main(folder: Path, /, drops: int = 8, seed: int = 1) -> None:
    from sionna.phy import config

    config.device, config.seed = "cpu", seed  # A GPU would draw other channels.
    folder.mkdir(parents=True, exist_ok=True)
    for name, setting in SETTINGS.items():
        np.save(folder / f"{name}.npy", np.concatenate([draw(*setting) for _ in range(drops)]))


if __name__ == "__main__":
    command.run(main)
