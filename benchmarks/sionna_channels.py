"""`python -m benchmarks.sionna_channels FOLDER`: 3GPP 38.901 drops. Needs the `sionna` extra.

These are for testing only. No shipped model has seen them, in training or in validation.
"""

from pathlib import Path

import numpy as np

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
) -> np.ndarray:
    """One drop of 21 sectors, axes batch user rx bs tx time freq."""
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
        *gen_hexgrid_topology(batch_size=1, num_rings=1, num_ut_per_sector=users, scenario=scenario)
    )
    offsets = _SPACING_HZ * torch.arange(frequencies)
    return channel.cir_to_ofdm_channel(offsets, *model(1, 1.0), normalize=False).numpy()


def main(folder: Path, /, drops: int = 8, seed: int = 1) -> None:
    from sionna.phy import config

    config.seed = seed
    folder.mkdir(parents=True, exist_ok=True)
    for name, setting in SETTINGS.items():
        np.save(folder / f"{name}.npy", np.concatenate([draw(*setting) for _ in range(drops)]))


if __name__ == "__main__":
    command.run(main)
