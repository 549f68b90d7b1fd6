"""Beamformers for your own NumPy channels, in physical units."""

import numpy as np

import deepfp_jax as dfp

rng = np.random.default_rng(0)
shape = (10, 3, 4, 3, 2, 16)  # drop, cell, user, base station, rx, tx
fading = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
path_loss_db = np.where(np.eye(3), 100, 112)[:, None, :, None, None]
channels = fading * 10 ** (-path_loss_db / 20)

problem = dfp.Problem(channels, power=100.0, noise=1e-9)  # mW: 20 dBm and -90 dBm
solution = dfp.solve(problem)
print("beamformers", solution.beamformers.shape)
print(f"deepfp-plus {solution.wsr.mean():.1f} bit/s/Hz")

baseline = dfp.solve(problem, "rzf").beamformers
print(f"rzf {dfp.rates(problem, baseline).sum((1, 2)).mean():.1f} bit/s/Hz")
