"""The trade-off between the sum rate and the power that an array sends towards radar targets.

`python examples/sensing.py [DRAWS] [PLOT]`
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import deepfp_jax as dfp

draws = int(sys.argv[1]) if len(sys.argv) > 1 else 64
path = sys.argv[2] if len(sys.argv) > 2 else "sensing.png"
users, antennas, power, target_degrees = 4, 16, 10.0, np.array([-30, 20])
gains = np.linspace(0, 7.5, 11)  # over an isotropic antenna. Two targets can get about 8 each.
H = np.random.default_rng(0).standard_normal((draws, users, antennas, 2)) @ [1, 1j] / np.sqrt(2)


def pattern(degrees: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """The gain of a half-wavelength array in these directions."""
    steering = np.exp(1j * np.pi * np.sin(np.radians(degrees))[:, None] * np.arange(antennas))
    return (abs(steering @ precoder) ** 2).sum(-1) / power


problem = dfp.Problem.from_matrix(np.broadcast_to(H, (len(gains), *H.shape)), power, noise=1.0)
found = dfp.optimise(
    problem,
    lambda point, gain: point.rates.sum(),
    subject_to=lambda point, gain: [(gain, pattern(target_degrees, point.precoder))],
    data=gains[:, None],  # gain, draw
    extra_streams=1,  # a radar signal, which disturbs the users
)

# The simple rival shares the time between the best beams for the users and one beam per target.
alone = dfp.precode(H, power, 1.0)
for_free, radar = pattern(target_degrees, alone.precoder).min(-1), antennas / len(target_degrees)
users_share = np.clip((radar - gains[:, None]) / (radar - for_free), 0, 1)
rates = {"optimise": found.value, "Time sharing": users_share * alone.rates.sum(-1)}

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
for (name, values), style in zip(rates.items(), ("o-", "s--"), strict=True):
    print(f"{name}: {values.mean(1).round(1)} bit/s/Hz")
    left.plot(gains, values.mean(1), style, markersize=4, label=name)
left.set(xlabel="Least gain towards each target", ylabel="Sum rate (bit/s/Hz)")
degrees = np.linspace(-90, 90, 361)
for level, style in ((8, "-"), (0, ":")):
    label = f"Least gain {gains[level]:g}"
    right.plot(degrees, pattern(degrees, found.precoder[level, 0]), style, label=label)
right.set(xlabel="Direction (degrees)", ylabel="Gain, in one draw", xticks=[-90, -30, 20, 90])
for axes in (left, right):
    axes.grid(alpha=0.3)
    axes.legend()
right.set_ylim(0, 8)
figure.savefig(path, dpi=130)
