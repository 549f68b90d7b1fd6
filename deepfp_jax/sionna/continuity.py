"""Keeps each stream's place and phase steady over a slot, so that a receiver can interpolate.

Subbands are solved apart, and neither the order of a user's streams nor their phases change a rate.
"""

import numpy as np


def steady(signals: np.ndarray, is_scheduled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and the phases in which streams follow those of the subband and symbol before.

    Args:
      signals: `[batch, symbol, subband, ..., antenna, stream]`, which are to change smoothly.
      is_scheduled: the same without `antenna`: the places that a stream may take.

    Returns:
      For each place, the stream that goes there, and the factor that turns it.
    """
    batch, symbols, subbands, *core = (signals := _unit(signals)).shape
    origins, turns = np.zeros(is_scheduled.shape, int), np.ones(is_scheduled.shape, signals.dtype)
    # Row and column 0 are empty. A stream that is off hands on what it would have followed.
    guides = np.zeros((batch, symbols + 1, subbands + 1, *core), signals.dtype)
    for diagonal in range(symbols + subbands - 1):
        symbol = np.arange(max(diagonal - subbands + 1, 0), min(diagonal + 1, symbols))
        here = _, _, subband = np.s_[:, symbol, diagonal - symbol]
        guide = _unit(guides[:, symbol, subband + 1] + guides[:, symbol + 1, subband])
        overlaps = guide.conj().mT @ signals[here]
        origins[here] = origin = _matched(abs(overlaps), is_scheduled[here])
        angles = np.angle(np.take_along_axis(overlaps, origin[..., None], -1)[..., 0])
        turns[here] = turn = np.exp(-1j * angles)
        turned = moved(signals[here], origin, turn)
        guides[:, symbol + 1, subband + 1] = np.where(turned.any(-2, keepdims=True), turned, guide)
    return origins, turns


def moved(columns: np.ndarray, origins: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return np.take_along_axis(columns, origins[..., None, :], -1) * turns[..., None, :]


def _matched(overlaps: np.ndarray, is_scheduled: np.ndarray) -> np.ndarray:
    """For each place, a stream. Pairs `[..., place, stream]` are made by falling overlap."""
    numbers = np.arange(count := overlaps.shape[-1])
    may_meet = (is_scheduled[..., None] & is_scheduled[..., None, :]) | np.eye(count, dtype=bool)
    overlaps, origins = np.where(may_meet, overlaps, -1), np.zeros(is_scheduled.shape, int)
    for _ in numbers:
        best = overlaps.reshape(*origins.shape[:-1], -1).argmax(-1, keepdims=True)
        place, stream = np.divmod(best, count)
        np.put_along_axis(origins, place, stream, -1)
        overlaps[(numbers == place)[..., None] | (numbers == stream)[..., None, :]] = -1
    return origins


def _unit(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=-2, keepdims=True)
    return columns / np.where(lengths > 0, lengths, 1)
