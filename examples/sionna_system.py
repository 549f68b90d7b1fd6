"""Decoded bits in a 21-sector UMa network under NR's rank rule: linear precoders against ours.

`python examples/sionna_system.py`, with Sionna installed. docs/sionna.md describes the set-up.
"""

import argparse
import functools
import time
import warnings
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
parser.add_argument("--slots", type=int, default=60, help="the first fifth is not counted")
parser.add_argument("--users", type=int, default=6, help="per sector; twice that when crowded")
parser.add_argument("--columns", type=int, default=8, help="of 4 antennas; a quarter when crowded")
parser.add_argument("--pilot-db", type=float, default=0.0, help="pilot over downlink power")
parser.add_argument("--all-streams", action="store_true", help="leave StreamSelector out")
parser.add_argument("--links", type=int, default=8, help="that our precoder keeps per user")
parser.add_argument("--plot", default="sionna-system.png")
flags = parser.parse_args()
if min(flags.drops - 1, flags.slots, flags.users, flags.columns) < 1:
    parser.error("give at least two drops, and one slot, user and column")

SECTORS, STREAMS, BLOCKS = 21, 2, 8  # One subcarrier stands for a resource block.
CARRIER_HZ, BLOCK_HZ, ELEMENTS_PER_BLOCK = 3.5e9, 360e3, 12 * 12
POWER, NOISE = 40.0, 10**-12.2  # W over 20 MHz: 46 dBm, and -92 dBm
MCS = {"mcs_table_index": 2, "mcs_category": 1}  # the downlink's, up to 256-QAM
HOPS = 5
LEAST_MEAN = 0.15  # It bounds the weight of a user that nothing reaches.
LEAST_BITS = 0.01  # It keeps such a user from making the geometric mean zero.
OURS = "deepfp-jax"

config.device = "cpu"  # Sionna would take a GPU, and the tensors below are made on the CPU.
phy, eesm = PHYAbstraction(), EESM()
select = StreamSelector(phy, wideband_rank=True, elements_per_entry=ELEMENTS_PER_BLOCK)
inner_loop = InnerLoopLinkAdaptation(phy)


class Network:
    def __init__(self, users: int, columns: int, subband: int = 1, estimates: bool = False) -> None:
        self.per_sector, self.columns = users, columns
        self.subband, self.estimates = subband, estimates
        self.users = torch.arange(SECTORS * users)
        self.serving = self.users // users
        grid = ofdm.ResourceGrid(1, BLOCKS, BLOCK_HZ, SECTORS, users * STREAMS)
        self.layout = grid, mimo.StreamManagement(np.eye(SECTORS)[self.serving], users * STREAMS)


class Channel(NamedTuple):
    h: torch.Tensor
    h_hat: torch.Tensor
    interference: torch.Tensor  # [user], if the other sectors sent evenly in all directions
    error: torch.Tensor | None  # [user, sector], the variance of h - h_hat


class Result(NamedTuple):
    bits: np.ndarray  # [user], decoded, per resource element
    seconds: float  # of the precoder in one slot


# From a channel and the weights to the effective channel: the true one, and the one expected.
Precoder = Callable[[Channel, torch.Tensor], tuple[torch.Tensor, torch.Tensor]]
# From the same to the streams that are on, `[user, subband, stream]`.
Scheduler = Callable[[Channel, torch.Tensor], torch.Tensor]


def linear(db: float) -> float:
    return 10 ** (db / 10)


def draw(net: Network, seed: int) -> list[Channel]:
    """One drop. The band hops, so that the users meet new fading."""
    config.seed = seed
    handset = channel.tr38901.PanelArray(1, 1, "dual", "cross", "omni", CARRIER_HZ)
    panel = channel.tr38901.PanelArray(2, net.columns, "dual", "cross", "38.901", CARRIER_HZ)
    model = channel.tr38901.UMa(CARRIER_HZ, "low", handset, panel, "downlink")
    model.set_topology(*gen_hexgrid_topology(1, 1, net.per_sector, "uma"))
    paths, delays = model(1, 1.0)
    gain = paths.abs().square().sum(5).mean((0, 2, 4, 5))
    # Sectors take equal numbers of users, with the best links that this allows.
    order = linear_sum_assignment(gain.log().T[net.serving], maximize=True)[1]
    paths, delays, gain = paths[:, order], delays[:, order], gain[order]
    interference = POWER * (gain.sum(1) - gain[net.users, net.serving])

    error = gain / (1 + linear(flags.pilot_db) * gain * POWER / NOISE)
    known, spread = (x[:, None, :, None, None, None] for x in (1 - error / gain, error))
    hops = []
    for hop in range(HOPS):
        h = channel.cir_to_ofdm_channel(BLOCK_HZ * (torch.arange(BLOCKS) + hop * 10), paths, delays)
        noise = torch.randn(h.shape, dtype=h.dtype, generator=config.torch_rng())
        h_hat = known * h + (known * spread).sqrt() * noise  # the MMSE estimate of each entry
        hops.append(
            Channel(h, h_hat, interference, error)
            if net.estimates
            else Channel(h, h, interference, None)
        )
    return hops


def eigenmodes(net: Network, now: Channel) -> torch.Tensor:
    """`[user, subband, stream, tx]` of each user's own link, over its noise and interference."""
    own = now.h_hat[0, net.users, :, net.serving, :, 0]
    own = own / (net.subband * (NOISE + now.interference[:, None, None, None])).sqrt()
    rows = own.permute(0, 3, 1, 2).reshape(len(own), BLOCKS // net.subband, -1, own.shape[2])
    return torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., [-1, -2]].mH @ rows


def by_strength(net: Network, second_stream_db: float) -> Scheduler:
    """Every user gets one layer, and a second one if that is strong over the band."""

    def schedule(now: Channel, weights: torch.Tensor) -> torch.Tensor:
        sinr = POWER * eigenmodes(net, now).abs().square().sum(-1)
        has_layer = sinr.log().mean(1, keepdim=True).exp() > linear(second_stream_db)
        has_layer[..., 0] = True
        return has_layer.expand_as(sinr)

    return schedule


def by_greedy_zf(net: Network, max_streams: int) -> Scheduler:
    """The users and ranks that greedy zero forcing chooses."""
    block = DeepFPPrecodedChannel(
        *net.layout, method="zf-greedy", subband=net.subband, wideband_rank=True, no=NOISE
    )

    def schedule(now: Channel, weights: torch.Tensor) -> torch.Tensor:
        arrays = {"weights": weights, "csi_error": now.error, "max_streams": max_streams}
        is_on = block.precode(now.h_hat, POWER / (net.per_sector * STREAMS), **arrays).any(-2)
        return is_on[0, :, 0, :: net.subband].mT.reshape(len(net.users), STREAMS, -1).mT

    return schedule


def scheduler(net: Network, **setting: float) -> Scheduler:
    return (by_greedy_zf if "max_streams" in setting else by_strength)(net, **setting)


def as_tx_power(net: Network, claims: torch.Tensor) -> torch.Tensor:
    """Each budget, shared out by the claims `[user, subband, stream]`."""
    claims = claims.repeat_interleave(net.subband, 1).mT.reshape(1, SECTORS, -1, 1, BLOCKS)
    return POWER * claims / claims.sum(2, keepdim=True).clamp(min=1e-30)


def through(
    block: DeepFPPrecodedChannel, now: Channel, power: torch.Tensor | float, **arrays: object
) -> tuple[torch.Tensor, torch.Tensor]:
    h_eff = block(now.h, power, now.h_hat, csi_error=now.error, **arrays)
    if now.error is None:
        return h_eff, h_eff
    return h_eff, block.compute_effective_channel(now.h_hat, block.precoding_matrix)


def per_cell_rzf(net: Network, fairness: float, noise_db: float, **scheduling: float) -> Precoder:
    """Sionna's RZF, on each subband's eigenmodes."""
    block, schedule = ofdm.RZFPrecodedChannel(*net.layout), scheduler(net, **scheduling)

    def precode(now: Channel, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        is_on, seen = schedule(now, weights), torch.zeros_like(now.h)
        modes = (eigenmodes(net, now) * is_on[..., None]).repeat_interleave(net.subband, 1)
        seen[0, net.users, :, net.serving, :, 0] = modes.permute(0, 2, 3, 1)
        power = as_tx_power(net, is_on * weights[:, None, None] ** fairness)
        alpha = linear(noise_db) * (power > 0).sum(2).clamp(min=1) / POWER
        h_eff = block(now.h, power, seen, alpha)
        return h_eff, h_eff if now.error is None else block(now.h_hat, power, seen, alpha)

    return precode


def multicell_rzf(
    net: Network, fairness: float, noise_db: float, residual_db: float, **scheduling: float
) -> Precoder:
    """`residual_db` is the part of the other sectors' interference that it takes for noise."""
    block = DeepFPPrecodedChannel(*net.layout, method="rzf-multicell", subband=net.subband)
    schedule = scheduler(net, **scheduling)

    def precode(now: Channel, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        is_on = schedule(now, weights)
        no = linear(noise_db) * (NOISE + linear(residual_db) * now.interference[None])
        return through(block, now, as_tx_power(net, is_on), no=no, weights=weights**fairness)

    return precode


def choosing(net: Network, fairness: float, noise_db: float, **settings: object) -> Precoder:
    """A method that chooses the users and their ranks by itself."""
    block = DeepFPPrecodedChannel(*net.layout, subband=net.subband, wideband_rank=True, **settings)
    power, no = POWER / (net.per_sector * STREAMS), linear(noise_db) * NOISE
    return lambda now, weights: through(block, now, power, no=no, weights=weights**fairness)


def simulate(net: Network, hops: list[Channel], precode: Precoder, slots: int) -> Result:
    config.seed = 0
    adapt = OuterLoopLinkAdaptation(phy, len(net.users), batch_size=1)
    sinr_of = LMMSESINR(*net.layout)
    average, harq, history = torch.ones(len(net.users)), None, []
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
        sinr_eff = eesm(sinr_of(h_eff * by_station, NOISE), mcs, MCS["mcs_table_index"])
        decoded, harq, *_ = phy(mcs, sinr_eff=sinr_eff, num_allocated_re=elements, **MCS)

        bits = decoded[0] / (ELEMENTS_PER_BLOCK * BLOCKS)
        average += 0.1 * (bits - average)
        history.append((bits, seconds))
    bits, seconds = zip(*history[slots // 5 :], strict=True)
    return Result(np.mean(bits, 0), float(np.median(seconds)))


def geometric_mean(bits: np.ndarray) -> float:
    return np.exp(np.log(bits + LEAST_BITS).mean())


def tune(net: Network, hops: list[Channel], make: Callable, best: dict[str, float]) -> dict:
    """Moves each setting in turn, for as long as the geometric mean of the users' bits rises."""

    def utility(settings: dict[str, float]) -> float:
        return geometric_mean(simulate(net, hops, make(net, **settings), flags.slots // 2 + 1).bits)

    most = utility(best)
    for name, first in list(best.items()):
        for step in (STEPS[name], -STEPS[name]):
            while (found := utility(trial := best | {name: best[name] + step})) > most:
                best, most = trial, found
            if best[name] != first:
                break
    return best


def measures(runs: list[Result]) -> np.ndarray:
    """`[measure, drop]`."""
    return np.array(
        [(b.sum() / SECTORS, geometric_mean(b), np.percentile(b, 5), 1e3 * s) for b, s in runs]
    ).T


def with_error(mean: float, deviations: np.ndarray) -> str:
    return f"{mean:.2f} ± {deviations.std(ddof=1) / len(deviations) ** 0.5:.2f}"


def ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Of the means, with the standard error of paired drops, and the lowest drop's."""
    if not theirs.any():
        return "-"
    value, lowest = ours.mean() / theirs.mean(), min(ours[theirs > 0] / theirs[theirs > 0])
    return f"{with_error(value, (ours - value * theirs) / theirs.mean())} ({lowest:.2f})"


def report(runs: dict[str, list[Result]]) -> None:
    print("| | Per cell | Geometric mean user | 5th-percentile user | ms per slot |")
    found = {name: measures(drops) for name, drops in runs.items()}
    for name, values in found.items():
        print(f"| {name} |", " | ".join(with_error(x.mean(), x) for x in values), "|")
    ours = found.pop(OURS)
    for name, theirs in found.items():
        print(f"| Ours over {name} |", " | ".join(map(ratio, ours, theirs)), "|", flush=True)


def plot(results: dict[str, dict[str, list[Result]]]) -> None:
    colours = {"Per-cell RZF": "C7", "Multicell RZF": "C0", "Greedy ZF": "C2", OURS: "C1"}
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    for axes, (setting, runs) in zip(panels, results.items(), strict=True):
        for name, drops in runs.items():
            bits = np.concatenate([drop.bits for drop in drops])
            axes.ecdf(bits, label=name, color=colours[name])
        axes.set(title=setting, xlim=(0, np.percentile(bits, 99.5) + LEAST_BITS))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Share of users")
    panels[-1].legend(loc="lower right")
    figure.supxlabel("Decoded bits of a user, per resource element", fontsize="medium")
    figure.savefig(flags.plot, dpi=120)


NETWORKS = {
    "Perfect channels": Network(flags.users, flags.columns),
    "Subbands and estimates": Network(flags.users, flags.columns, subband=4, estimates=True),
    "Crowded": Network(2 * flags.users, max(flags.columns // 4, 1)),
}
# Every precoder is tuned by the same search, in these steps and from the values below.
STEPS = {"second_stream_db": 5, "max_streams": 1, "fairness": 0.2, "noise_db": 3, "residual_db": 5}


def precoders(setting: str) -> dict[str, tuple[Callable, dict[str, float]]]:
    ours = functools.partial(choosing, links=flags.links)
    if setting == "Crowded":
        rzf, plain = (
            {"max_streams": 5, "fairness": 0.6, "noise_db": 0},
            {"fairness": 1.2, "noise_db": 0},
        )
        last = {
            "Greedy ZF": (functools.partial(choosing, method="zf-greedy"), plain),
            OURS: (ours, plain),
        }
    else:
        rzf = {"second_stream_db": 25, "fairness": 0.8, "noise_db": 0}
        fair = functools.partial(ours, objective="proportional-fair")
        last = {OURS: (fair, {"fairness": 0.2, "noise_db": 0})}
    multicell = (multicell_rzf, rzf | {"residual_db": -15})
    return {"Per-cell RZF": (per_cell_rzf, rzf), "Multicell RZF": multicell} | last


dfp.use_all_cores()
warnings.filterwarnings("ignore", "some scheduled users get nothing")  # They get other slots.
results: dict[str, dict[str, list[Result]]] = {}
for setting, net in NETWORKS.items():
    print(f"\n{setting}", flush=True)
    hops, tuned = draw(net, seed=0), {}
    for name, (make, first) in precoders(setting).items():
        tuned[name] = make(net, **(best := tune(net, hops, make, first)))
        print(f"{name} with", ", ".join(f"{k} {v:.3g}" for k, v in best.items()), flush=True)
    results[setting] = {name: [] for name in tuned}
    for drop in range(1, flags.drops + 1):
        hops = draw(net, seed=drop)
        for name, precode in tuned.items():
            results[setting][name].append(simulate(net, hops, precode, flags.slots))
    report(results[setting])
plot(results)
