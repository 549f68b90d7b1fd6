"""Beamformers for a Sionna 3GPP channel, beside Sionna's own RZF. Needs the `sionna` extra."""

import numpy as np
import torch
from sionna.phy import channel, config
from sionna.phy.mimo import rzf_precoding_matrix

import deepfp_jax as dfp

config.seed = 0
carrier, users, power, noise = 3.5e9, 4, 10 ** (30 / 10), 10 ** (-94 / 10)
cross = {"polarization": "dual", "polarization_type": "cross", "carrier_frequency": carrier}
model = channel.tr38901.UMi(
    carrier_frequency=carrier,
    o2i_model="low",
    ut_array=channel.tr38901.PanelArray(1, 1, antenna_pattern="omni", **cross),
    bs_array=channel.tr38901.PanelArray(2, 4, antenna_pattern="38.901", **cross),
    direction="downlink",
)
model.set_topology(*channel.gen_single_sector_topology(4, users, "umi"))
subcarriers = channel.subcarrier_frequencies(3, 30e3)
h = channel.cir_to_ofdm_channel(subcarriers, *model(1, 1.0), normalize=False)  # Keep path loss.

np.save("sionna.npy", h.numpy())
problem = dfp.load_channels("sionna.npy", layout="sionna", power=power, noise=noise).problem
print(f"deepfp-plus {dfp.solve(problem).wsr.mean():.2f} bit/s/Hz")

ours = dfp.solve(problem, "rzf", precision="double")
streams = 2 * users
stacked = torch.tensor(problem.channels.reshape(-1, streams, 16), dtype=torch.complex128)
theirs = rzf_precoding_matrix(stacked, alpha=streams * noise / power, precision="double").numpy()
theirs = theirs.reshape(-1, 16, users, 2).swapaxes(1, 2) * np.sqrt(power / streams)
difference = abs(ours.beamformers - theirs.reshape(ours.beamformers.shape)).max()
print(f"rzf {ours.wsr.mean():.2f} bit/s/Hz; largest difference from Sionna's {difference:.1e}")
assert difference < 1e-5
