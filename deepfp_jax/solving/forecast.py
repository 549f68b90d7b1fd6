"""The host's forecast of which problems need double precision. It spares them a run in single."""

import math
from collections.abc import Iterator

import numpy as np

from deepfp_jax.algorithms.base import Method
from deepfp_jax.inputs.arrays import LONGEST_SUM
from deepfp_jax.iteration.precision import SINGLE_MIN_GAIN, judged_gain, needs_double
from deepfp_jax.solving.scaling import Batch, on_links

_ENTRIES_AT_ONCE = 2**16


def singles(
    batch: Batch, method: Method, links: int | None, others: np.ndarray
) -> Iterator[np.ndarray]:
    """Blocks of the problems that single precision serves. It sets `others` for the rest.

    They are sorted as they are wanted, while the devices work on earlier ones.
    """
    most = method.single_max_gain
    for indices, channels in _blocks(batch):
        if links or not _are_surely_within(most, channels, batch.snr_range):
            others[indices] = needed = needs_double(
                most, _peak_gain(batch, indices, channels, True, links)
            )
            indices = indices[~needed]
        yield indices


def any_needs_double(
    batch: Batch, method: Method, precision: str | None, links: int | None
) -> bool:
    """Whether `method` would run in double for any problem of the batch."""
    if precision is not None:
        return precision == "double"
    others = np.zeros(batch.count, bool)
    return sum(map(len, singles(batch, method, links, others))) < batch.count


def peak_gains(batch: Batch, in_noise: bool = False, links: int | None = None) -> np.ndarray:
    """Per problem, the highest SNR that any base station can give any receive antenna.

    With `in_noise`, the noise includes what a program adds to it: the link's own `csi_error`, and
    the weakest links beyond `links`.
    """
    return np.concatenate([_peak_gain(batch, *block, in_noise, links) for block in _blocks(batch)])


def _blocks(batch: Batch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few indices at a time, with their channels."""
    step = max(_ENTRIES_AT_ONCE // batch.entries, 1)
    for at in range(0, batch.count, step):
        indices = batch.everything[at : at + step]
        yield indices, np.asarray(batch.channels_of(indices)[0])


@np.errstate(over="ignore", invalid="ignore")
def _are_surely_within(most: float, channels: np.ndarray, snr: tuple[float, float]) -> bool:
    """By bounds of the peak gains, which take less time to find."""
    length = channels.size // len(channels)
    length = length if length <= LONGEST_SUM else math.prod(channels.shape[-3:])
    rows = channels.reshape(len(channels), -1, length)
    totals = np.vecdot(rows, rows).real
    totals = totals.max(1) if rows.shape[1] > 1 else totals
    low, high = (totals.item(),) * 2 if len(rows) == 1 else (totals.min(), totals.max())
    least = float(low) * channels.shape[-1] / length
    return least * snr[0] > SINGLE_MIN_GAIN and float(high) * snr[1] < most


@np.errstate(over="ignore", invalid="ignore")
def _peak_gain(
    batch: Batch, indices: np.ndarray, channels: np.ndarray, in_noise: bool, links: int | None
) -> np.ndarray:
    channels = channels.reshape(len(indices), -1, *channels.shape[-5:])
    fields = {name: np.asarray(x) for name, x in batch.fields_of(indices).items()}
    snr = on_links(fields["power"], fields.get("link_stations"), np) / fields["noise"][..., None]
    gains, noise = np.vecdot(channels, channels).real, np.ones(1)
    if "csi_error" in fields and in_noise and not batch.arrangement.is_joint:
        noise = 1 + fields["csi_error"] * snr
    if links:
        mean = gains.mean((1, -1)) * snr / channels.shape[-1]
        noise = noise + np.sort(mean)[..., :-links].sum(-1, keepdims=True)
    return judged_gain((gains.max((1, -1)) * snr / noise).max(-1), links is not None, np)
