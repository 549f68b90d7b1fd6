"""The bits that a user's one codeword carries in a slot, and the layers that it should use.

A codeword has one MCS for all its layers and resources, so the weakest count most. Each of its n
streams has a loss, and the mean loss decides what all of them carry:

    loss = (1 + SINR / gap)^-p,    bits = n min(top, -log2(mean loss) / p).

With equal SINRs that is Shannon's rate at a gap, up to the top MCS. With p = 1 and no gap, the loss
is the MSE. The constants follow Sionna's EESM and its block error rates for NR's 256-QAM table.

Arrays here are `[batch, resource, cell, user, stream]`, and a resource is a subband of one symbol.
Each user's streams are in falling order. One that is off has a loss of 1.
"""

import numpy as np
from scipy.special import expit

from deepfp_jax.solution import Values

_GAP, _EXPONENT = 1.25, 0.7
_TOP_BITS, _TOP_SHARPNESS = 8.0, 1.5  # A smooth minimum, which bends at 256-QAM's 7.4 bits.
_LOWEST_BITS, _LOWEST_SHARPNESS = 0.63, 3  # Under the lowest MCS, few blocks arrive.
# From a search on UMa validation drops, where a wide range around them did as well.
_LAYER_SHARE = 0.4
_FAINT_BITS = 0.05
_NEXT_TO_NO_BITS = 0.01


def loss(sinr: Values) -> Values:
    return (1 + sinr / _GAP) ** -_EXPONENT


def loss_slope(sinr: Values) -> Values:
    """How fast the loss falls with the SINR."""
    return _EXPONENT * loss(sinr) / (_GAP + sinr)


def bits(mean_loss: np.ndarray) -> np.ndarray:
    """Per stream and resource element."""

    def above_top(rate: np.ndarray | float) -> np.ndarray:
        return np.logaddexp(0, _TOP_SHARPNESS * (rate - _TOP_BITS)) / _TOP_SHARPNESS

    return _rate(mean_loss) - above_top(_rate(mean_loss)) + above_top(0.0)


def is_faint(losses: np.ndarray) -> np.ndarray:
    """The streams that carry next to nothing, apart from each user's best one."""
    return (_rate(losses) < _FAINT_BITS) & (losses > losses.min((1, -1), keepdims=True))


def promising_layers(losses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`[batch, resource, cell, user]`: the layers to aim for, which may be more than are on.

    A layer counts if its mean rate over the slot is a fair share of the first one's. `sizes` is the
    number of subcarriers in each resource.
    """
    rates = np.average(_rate(losses), 1, sizes, keepdims=True)
    return (rates > _LAYER_SHARE * rates[..., :1]).sum(-1) * ~is_faint(losses)[..., 0]


def best_layers(
    losses: np.ndarray, sizes: np.ndarray, keeps_resources: np.ndarray | np.bool_
) -> np.ndarray:
    """Of the streams that are on, the one rank and the resources that carry the most bits.

    The users `keeps_resources` stay on every resource that they have.
    """
    most, layers = np.array(-1.0), np.zeros(losses.shape[:-1], int)
    held = ((losses[..., 0] < 1) * sizes[:, None, None]).sum(1, keepdims=True)
    for rank in range(1, losses.shape[-1] + 1):
        # Resources are added from the best to the worst.
        means = np.where(losses[..., rank - 1] < 1, losses[..., :rank].mean(-1), 1)
        order = means.argsort(1, kind="stable")
        means, counts = np.take_along_axis(means, order, 1), sizes[order].cumsum(1)
        each = bits((means * sizes[order]).cumsum(1) / counts)
        arriving = np.minimum(each / _LOWEST_BITS, 1) ** _LOWEST_SHARPNESS
        is_allowed = (means < 1) & ((counts == held) | ~keeps_resources)
        carried = np.where(is_allowed, rank * counts * each * arriving, -1)
        is_kept = order.argsort(1) <= carried.argmax(1, keepdims=True)
        best = carried.max(1, keepdims=True)
        most, layers = np.maximum(most, best), np.where(best > most, rank * is_kept, layers)
    return layers


def has_one_rank(layers: np.ndarray) -> np.ndarray:
    """`[batch, 1, cell, user]`: whether a user obeys NR's rule."""
    return ((layers == 0) | (layers == layers.max(1, keepdims=True))).all(1, keepdims=True)


def prices(losses: np.ndarray, layers: np.ndarray, sizes: np.ndarray, is_fair: bool) -> np.ndarray:
    """`[batch, 1, cell, user]`: the slope of a user's bits, or their log, in a stream's loss."""
    counted = (np.arange(losses.shape[-1]) < layers[..., None]) * sizes[:, None, None, None]
    is_on = counted * (losses < 1)
    count, total = (x.sum((1, -1))[:, None] for x in (is_on, is_on * losses))
    mean = np.where(count > 0, total / np.maximum(count, 1), 1)
    slope = expit(_TOP_SHARPNESS * (_TOP_BITS - _rate(mean))) / mean
    carried = counted.sum((1, -1))[:, None] / sizes.sum() * bits(mean)
    return slope / (carried + _NEXT_TO_NO_BITS) if is_fair else slope


def _rate(losses: np.ndarray) -> np.ndarray:
    return -np.log2(losses) / _EXPONENT
