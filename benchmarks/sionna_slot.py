"""`python -m benchmarks.sionna_slot`: our block against a multicell RZF in plain PyTorch.

The slot is that of `examples/sionna_system.py` with perfect channels. Needs the `sionna` extra.
"""

import functools
import warnings
from typing import Any

import numpy as np
import torch
from sionna.phy import mimo, ofdm

import deepfp_jax as dfp
from benchmarks import command, sionna_channels
from deepfp_jax.evaluation import tables
from deepfp_jax.evaluation.timing import race
from deepfp_jax.sionna import LMMSESINR, DeepFPPrecodedChannel

_RESIDUAL = 0.03  # the share of other cells' interference that it takes for noise


def multicell_rzf(h: torch.Tensor, power: float, noise: float) -> torch.Tensor:
    """The effective channel, in Sionna's axes. Users are listed cell by cell, with two streams."""
    h = h[0, :, :, :, :, 0].permute(4, 2, 0, 1, 3).contiguous() * (power / noise) ** 0.5
    carriers, cells, users, rx, tx = h.shape
    own = torch.arange(users) // (users // cells), torch.arange(users)
    gains, receivers = torch.linalg.eigh(h[:, own[0], own[1]] @ h[:, own[0], own[1]].mH)
    gains, rows = gains.flip(-1), receivers.flip(-1).mH[:, None] @ h
    heard = torch.view_as_real(rows).square().sum((1, -2, -1))
    disturbance = 1 + _RESIDUAL * (heard - gains) / tx
    is_on = (gains / disturbance > 2 * users / cells) | (torch.arange(rx) == 0)
    is_on = is_on.reshape(carriers, cells, -1)
    powers = is_on / is_on.sum(-1, keepdim=True)
    uplink = rows * (powers.reshape(gains.shape) / disturbance).sqrt()[:, None, :, :, None]
    uplink = uplink.reshape(carriers, cells, -1, tx)
    wanted = rows[:, own[0], own[1]].reshape(carriers, cells, -1, tx).mH
    beams = torch.linalg.solve(uplink.mH @ uplink + torch.eye(tx), wanted)
    beams *= (noise * powers[:, :, None] / (beams.conj() * beams).real.sum(2, keepdim=True)).sqrt()
    h_eff = (h.reshape(carriers, cells, -1, tx) @ beams).reshape(carriers, cells, users, rx, -1)
    return h_eff.permute(2, 3, 1, 4, 0)[None, :, :, :, :, None]


def main(drops: int = 4, rounds: int = 5) -> None:
    """The sum rates show that both RZFs are the same method. The default aims at fairness."""
    dfp.use_all_cores()
    warnings.filterwarnings("ignore", "some scheduled users get nothing")
    found: dict[str, list] = {}
    for drop in range(1, drops + 1):
        problem = sionna_channels.slot(1, drop)
        carriers, (cells, users, rx, tx) = len(problem.channels), problem.sizes
        power, noise = float(problem.power), float(problem.noise)
        h = torch.tensor(np.asarray(problem.channels)).reshape(carriers, -1, cells, rx, tx)
        h = h.permute(1, 3, 2, 4, 0)[None, :, :, :, :, None].contiguous()
        grid = ofdm.ResourceGrid(1, carriers, 360e3, cells, users * rx)
        layout = grid, mimo.StreamManagement(np.eye(cells).repeat(users, 0), users * rx)
        block: Any = functools.partial(DeepFPPrecodedChannel, *layout, no=noise)
        ours = block(objective="proportional-fair", wideband_rank=True, links=8)
        each = power / (users * rx)
        calls = {
            "Multicell RZF in PyTorch": functools.partial(multicell_rzf, h, power, noise),
            "`rzf-multicell` in our block": functools.partial(
                block(method="rzf-multicell"), h, each
            ),
            "The default in our block": functools.partial(ours, h, each),
        }
        for name, seconds in race(calls, rounds).items():
            rate = torch.log2(1 + LMMSESINR(*layout)(calls[name](), noise)).sum()
            found.setdefault(name, []).append((seconds, float(rate) / (carriers * cells)))
    bare, rows = np.array(next(iter(found.values())))[:, 0], []
    for name, values in found.items():
        times, rates = np.transpose(values)
        ratio = tables.with_error((times / bare).mean(), tables.standard_error(times / bare), 1)
        row = {"Precoder": name, "bit/s/Hz per cell": f"{rates.mean():.2f}"}
        rows.append(row | {"ms": f"{1e3 * times.mean():.0f}", "Times the first": ratio})
    print(tables.markdown(rows))


if __name__ == "__main__":
    command.run(main)
