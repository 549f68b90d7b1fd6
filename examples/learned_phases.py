"""A PyTorch network that learns to set a surface's phases, with `optimum` as its loss.

`python examples/learned_phases.py [STEPS] [PLOT]`, with PyTorch installed.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import torch

import deepfp_jax as dfp
import deepfp_jax.torch as dft

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200
path = sys.argv[2] if len(sys.argv) > 2 else "learned-phases.png"
users, antennas, elements, power = 2, 4, 32, 1.0  # The noise is 1.
torch.manual_seed(0)


def draw(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The direct channel `[draw, user, tx]`, and each element's, `[draw, element, user, tx]`."""
    direct, incoming, outgoing = (
        torch.randn(count, *shape, dtype=torch.complex64)
        for shape in ((users, antennas), (elements, 1, antennas), (elements, users, 1))
    )
    return direct, 0.1 * outgoing * incoming


class PhaseNetwork(torch.nn.Module):
    """One MLP for all elements. It sees how an element's path lines up with the direct one."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(3 * users, 64),
            torch.nn.GELU(),
            torch.nn.Linear(64, 64),
            torch.nn.GELU(),
            torch.nn.Linear(64, 2),
        )

    def forward(self, direct: torch.Tensor, via: torch.Tensor) -> torch.Tensor:
        overlaps = 5 * (via * direct[:, None].conj()).sum(-1)
        gains = direct.norm(dim=-1)[:, None].expand(overlaps.shape)
        return torch.atan2(
            *self.layers(torch.cat([overlaps.real, overlaps.imag, gains], -1)).unbind(-1)
        )


def sum_rate(direct: torch.Tensor, via: torch.Tensor, phases: torch.Tensor) -> torch.Tensor:
    channels = direct + (torch.exp(1j * phases)[..., None, None] * via).sum(1)
    return dft.optimum(dft.Problem.from_matrix(channels, power, noise=1.0)).mean()


test, network = draw(256), PhaseNetwork()
optimiser, curve = torch.optim.Adam(network.parameters(), 3e-3), {}
for step in range(steps + 1):
    if step % 5 == 0 or step == steps:
        with torch.no_grad():
            curve[step] = sum_rate(*test, network(*test)).item()
    batch = draw(64)
    optimiser.zero_grad()
    (-sum_rate(*batch, network(*batch))).backward()
    optimiser.step()


def make_problem(phases: jax.Array) -> dfp.Problem:
    """For the rival that takes 100 solves for each draw, where the network takes one."""
    channels = test[0].numpy() + jnp.einsum("de,deut->dut", jnp.exp(1j * phases), test[1].numpy())
    return dfp.Problem.from_matrix(channels, power, noise=1.0)


designed = dfp.design(make_problem, np.zeros((256, elements))).solution.wsr.mean()
random = sum_rate(*test, 2 * np.pi * torch.rand(256, elements)).item()
print(f"Random phases {random:.2f}, the network {curve[steps]:.2f}, design {designed:.2f} bit/s/Hz")
figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
axes.axhline(designed, color="C1", linestyle="--", label="design, on each draw")
axes.plot(list(curve), list(curve.values()), label="The network")
axes.axhline(random, color="grey", linestyle=":", label="Random phases")
axes.set(xlabel="Training steps", ylabel="Sum rate on test draws (bit/s/Hz)")
axes.grid(alpha=0.3)
axes.legend(loc="center right")
figure.savefig(path, dpi=130)
