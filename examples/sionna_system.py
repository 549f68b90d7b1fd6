"""Decoded bits in a 21-sector UMa network: Sionna's RZF, tuned, against DeepFPPrecodedChannel.

`python examples/sionna_system.py`, with the `sionna` extra. docs/sionna.md describes the set-up.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sionna.phy import channel, config, mimo, ofdm
from sionna.sys import (
    EESM,
    InnerLoopLinkAdaptation,
    OuterLoopLinkAdaptation,
    PHYAbstraction,
    gen_hexgrid_topology,
)

import deepfp_jax as dfp
from deepfp_jax.sionna import LMMSESINR, DeepFPPrecodedChannel, StreamSelector

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--drops", type=int, default=4)
parser.add_argument("--slots", type=int, default=100, help="the first fifth is not counted")
parser.add_argument("--users", type=int, default=6, help="per sector")
parser.add_argument("--columns", type=int, default=8, help="of the panel, 4 antennas each")
parser.add_argument("--pilot-db", type=float, default=0.0, help="pilot over downlink power")
parser.add_argument("--all-streams", action="store_true", help="leave StreamSelector out")
parser.add_argument("--links", type=int, help="per user, for the block; all by default")
parser.add_argument("--plot", default="sionna-system.png")
flags = parser.parse_args()
if min(flags.drops - 1, flags.slots, flags.users, flags.columns) < 1:
    parser.error("give at least two drops, and one slot, user and column")

SECTORS, STREAMS, BLOCKS, SUBBAND = 21, 2, 8, 4  # One subcarrier stands for a resource block.
CARRIER_HZ, BLOCK_HZ, ELEMENTS_PER_BLOCK = 3.5e9, 360e3, 12 * 12
POWER, NOISE = 40.0, 10**-12.2  # W over 20 MHz: 46 dBm, and -92 dBm
MCS = {"mcs_table_index": 2, "mcs_category": 1}  # the downlink's, up to 256-QAM
HOPS = 5
LEAST_MEAN = 0.15  # It bounds the weight of a user that nothing reaches.
FAIRNESS = 1.3  # The weights' power for DeepFP: weak users decode less than their rate promises.

users = torch.arange(SECTORS * flags.users)
serving = users // flags.users
grid = ofdm.ResourceGrid(1, BLOCKS, BLOCK_HZ, SECTORS, flags.users * STREAMS)
streams = mimo.StreamManagement(np.eye(SECTORS)[serving], flags.users * STREAMS)
phy, eesm, sinr_of = PHYAbstraction(), EESM(), LMMSESINR(grid, streams)
select, inner_loop = StreamSelector(phy), InnerLoopLinkAdaptation(phy)


class Channel(NamedTuple):
    h: torch.Tensor
    h_hat: torch.Tensor
    gain: torch.Tensor  # [user, sector], the mean |h|^2
    error: torch.Tensor | None  # [user, sector], the variance of h - h_hat
    subband: int


class Result(NamedTuple):
    bits: np.ndarray  # [user], decoded, per resource element
    shannon: float  # per cell, the sum of log2(1 + SINR) on the true channels
    seconds: float  # of the precoder in one slot


# From a channel and the weights to the effective channel: the true one, and the one expected.
Precoder = Callable[[Channel, torch.Tensor], tuple[torch.Tensor, torch.Tensor]]


def draw(seed: int) -> dict[str, list[Channel]]:
    """One drop. The band hops, so that the users meet new fading."""
    config.seed = seed
    handset = channel.tr38901.PanelArray(1, 1, "dual", "cross", "omni", CARRIER_HZ)
    panel = channel.tr38901.PanelArray(2, flags.columns, "dual", "cross", "38.901", CARRIER_HZ)
    model = channel.tr38901.UMa(CARRIER_HZ, "low", handset, panel, "downlink")
    model.set_topology(*gen_hexgrid_topology(1, 1, flags.users, "uma"))
    paths, delays = model(1, 1.0)
    gain = paths.abs().square().sum(5).mean((0, 2, 4, 5))
    # Sectors take equal numbers of users, with the best links that this allows.
    order = linear_sum_assignment(gain.log().T[serving], maximize=True)[1]
    paths, delays, gain = paths[:, order], delays[:, order], gain[order]

    error = gain / (1 + 10 ** (flags.pilot_db / 10) * gain * POWER / NOISE)
    known, spread = (x[:, None, :, None, None, None] for x in (1 - error / gain, error))
    perfect, estimated = [], []
    for hop in range(HOPS):
        frequencies = BLOCK_HZ * (torch.arange(BLOCKS) + hop * 10)
        h = channel.cir_to_ofdm_channel(frequencies, paths, delays)
        noise = torch.randn(h.shape, dtype=h.dtype, generator=config.torch_rng())
        perfect.append(Channel(h, h, gain, None, 1))
        h_hat = known * h + (known * spread).sqrt() * noise  # the MMSE estimate
        estimated.append(Channel(h, h_hat, gain, error, SUBBAND))
    return {"Perfect channels": perfect, "Subbands and estimates": estimated}


def deepfp(subband: int) -> Precoder:
    block = DeepFPPrecodedChannel(grid, streams, subband=subband, links=flags.links)

    def precode(now: Channel, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        power, weights = POWER / streams.num_streams_per_tx, weights**FAIRNESS
        h_eff = block(now.h, power, now.h_hat, no=NOISE, weights=weights, csi_error=now.error)
        if now.error is None:
            return h_eff, h_eff
        return h_eff, block.compute_effective_channel(now.h_hat, block.precoding_matrix)

    return precode


def rzf(alpha_db: float, fairness: float, second_stream_db: float) -> Precoder:
    """Sionna's RZF, on each subband's eigenmodes over the user's mean noise and interference."""
    block = ofdm.RZFPrecodedChannel(grid, streams)

    def precode(now: Channel, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        noise = NOISE + POWER * (now.gain.sum(1) - now.gain[users, serving])
        own = (
            now.h_hat[0, users, :, serving, :, 0]
            / (now.subband * noise[:, None, None, None]) ** 0.5
        )
        rows = own.permute(0, 3, 1, 2).reshape(len(users), BLOCKS // now.subband, -1, own.shape[2])
        modes = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., [-1, -2]].mH @ rows
        is_on = modes.abs().square().sum(-1).mean(1) * POWER > 10 ** (second_stream_db / 10)
        is_on[:, 0] = True
        seen = torch.zeros_like(now.h)
        modes = (modes * is_on[:, None, :, None]).repeat_interleave(now.subband, 1)
        seen[0, users, :, serving, :, 0] = modes.permute(0, 2, 3, 1)
        share = (is_on * weights[:, None] ** fairness).reshape(1, SECTORS, -1)
        power = POWER * share / share.sum(-1, keepdim=True)
        alpha = 10 ** (alpha_db / 10) * (share > 0).sum(-1) / POWER
        h_eff = block(now.h, power, seen, alpha)
        return h_eff, h_eff if now.error is None else block(now.h_hat, power, seen, alpha)

    return precode


def simulate(hops: list[Channel], precode: Precoder, slots: int) -> Result:
    config.seed = 0
    adapt = OuterLoopLinkAdaptation(phy, len(users), batch_size=1)
    average, harq, history = torch.ones(len(users)), None, []
    for slot in range(slots):
        now, start = hops[slot * HOPS // slots], time.perf_counter()
        h_eff, expected = precode(now, 1 / (average + LEAST_MEAN))
        seconds = time.perf_counter() - start

        # Stations choose resources and MCS by what they know; the decoder meets the true channel.
        noise = NOISE if now.error is None else NOISE + POWER * now.error.sum(-1)[None]
        predicted = sinr_of(expected, noise)
        is_used, sinr_eff = select(predicted, adapt.offset)
        if flags.all_streams:
            is_used = predicted > 0
            sinr_eff = eesm(predicted, inner_loop(predicted, **MCS), MCS["mcs_table_index"])
        elements = ELEMENTS_PER_BLOCK * is_used.sum((1, 2, 4))
        mcs = adapt(elements, harq, sinr_eff, **MCS)
        by_station = is_used.reshape(1, 1, BLOCKS, SECTORS, -1).permute(0, 3, 4, 1, 2)
        sinr = sinr_of(h_eff * by_station, NOISE)
        sinr_eff = eesm(sinr, mcs, MCS["mcs_table_index"])
        decoded, harq, *_ = phy(mcs, sinr_eff=sinr_eff, num_allocated_re=elements, **MCS)

        bits = decoded[0] / (ELEMENTS_PER_BLOCK * BLOCKS)
        average += 0.1 * (bits - average)
        history.append((bits, torch.log2(1 + sinr).sum() / (BLOCKS * SECTORS), seconds))
    bits, shannon, seconds = zip(*history[slots // 5 :], strict=True)
    return Result(np.mean(bits, 0), float(np.mean(shannon)), float(np.median(seconds)))


def tune(hops: list[Channel]) -> dict[str, float]:
    """Moves each of RZF's settings in turn, for as long as the sum of log rates rises."""
    steps = {"second_stream_db": 10.0, "fairness": 0.25, "alpha_db": 5.0}
    best = {"second_stream_db": 25.0, "fairness": 0.5, "alpha_db": 0.0}

    def utility(settings: dict[str, float]) -> float:
        return np.log(simulate(hops, rzf(**settings), flags.slots // 2 + 1).bits + 0.01).mean()

    most = utility(best)
    for name, size in steps.items():
        first = best[name]
        for step in (size, -size):
            while (found := utility(trial := best | {name: best[name] + step})) > most:
                best, most = trial, found
            if best[name] != first:
                break
    return best


def measures(runs: list[Result]) -> np.ndarray:
    """`[measure, drop]`."""
    return np.array(
        [
            (r.bits.sum() / SECTORS, np.percentile(r.bits, 5), r.shannon, 1e3 * r.seconds)
            for r in runs
        ]
    ).T


def with_error(mean: float, deviations: np.ndarray) -> str:
    return f"{mean:.2f} ± {deviations.std(ddof=1) / len(deviations) ** 0.5:.2f}"


def ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Of the means, with the standard error of paired drops."""
    if not theirs.any():
        return "-"
    value = ours.mean() / theirs.mean()
    return with_error(value, (ours - value * theirs) / theirs.mean())


dfp.use_all_cores()
tuned = {setting: tune(hops) for setting, hops in draw(seed=0).items()}
results = {setting: {"RZF": [], "DeepFP": []} for setting in tuned}
for drop in range(1, flags.drops + 1):
    print(f"Drop {drop} of {flags.drops}", flush=True)
    for setting, hops in draw(seed=drop).items():
        results[setting]["RZF"].append(simulate(hops, rzf(**tuned[setting]), flags.slots))
        results[setting]["DeepFP"].append(simulate(hops, deepfp(hops[0].subband), flags.slots))

figure, panels = plt.subplots(
    1, 2, figsize=(8.4, 3.6), sharex=True, sharey=True, layout="constrained"
)
for axes, (setting, runs) in zip(panels, results.items(), strict=True):
    print(f"\n{setting}. RZF with", ", ".join(f"{k} {v:.3g}" for k, v in tuned[setting].items()))
    print("| | Decoded per cell | 5th-percentile user | log2(1 + SINR) per cell | Precoder, ms |")
    theirs, ours = found = [measures(runs[name]) for name in runs]
    for name, values in zip(runs, found, strict=True):
        print(f"| {name} |", " | ".join(with_error(x.mean(), x) for x in values), "|")
    print("| Ratio |", " | ".join(map(ratio, ours, theirs)), "|")
    for label, drops in zip(("Sionna's RZF, tuned", "deepfp-jax"), runs.values(), strict=True):
        axes.ecdf(np.concatenate([drop.bits for drop in drops]), label=label)
    axes.set(title=setting, xlabel="Decoded bits of a user, per resource element", xlim=(0, None))
    axes.grid(alpha=0.3)
panels[0].set_ylabel("Share of users")
panels[0].legend(loc="lower right")
figure.savefig(flags.plot, dpi=130)
