"""Step 5: results at power = noise = 1 along one flat axis, in the user's units and axes."""

from collections.abc import Sequence

import numpy as np

from deepfp_jax.inputs import bands
from deepfp_jax.solution import Solution, Streams, Values
from deepfp_jax.solving.arranging import OfUplink
from deepfp_jax.solving.plan import Answer
from deepfp_jax.solving.scaling import Batch


def solution(batch: Batch, found: Answer) -> Solution:
    """NumPy arrays are scaled in place."""
    beamformers, rates, wsr, *rest, trace = found.solution
    arrangement, (amplitudes, top_weight) = batch.arrangement, batch.units(wsr.dtype)
    beamformers *= amplitudes
    wsr *= top_weight
    if trace is not None:
        trace *= batch.xp.reshape(top_weight, (-1, 1))
    flat = (arrangement.given_beams(beamformers), arrangement.by_user(rates), wsr, *rest, trace)
    return Solution._make([x if x is None else _unflattened(batch, x) for x in flat])


def beamformers_and_more(batch: Batch, found: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Of a cellular problem. The further results have no unit."""
    flat = (found[0] * batch.units(found[0].real.dtype)[0], *found[1:])
    return tuple(np.asarray(_unflattened(batch, x)) for x in flat)


def rates(batch: Batch, found: Sequence[Values]) -> Values:
    return _unflattened(batch, batch.arrangement.by_user(found[0]))


def streams(batch: Batch, separated: Sequence[Values]) -> Streams:
    """The given beamformers after `separation.separate`."""
    rotation, receivers, sinr = map(batch.arrangement.by_user, separated)
    given, noise = batch.arrangement.with_given_axes(batch.whole("given")), batch.whole("noise")
    if isinstance(batch.arrangement, OfUplink):  # A receiver has the antennas of all stations.
        noise = batch.xp.repeat(noise, batch.sizes.rx, -1)[:, :, None, :, None]
    else:
        noise = batch.arrangement.with_given_axes(noise)[..., None, None, None]
    kind = np.result_type(given.dtype, np.complex64)
    rotation = rotation if given.ndim == rotation.ndim else rotation[..., None, :, :]
    receivers = receivers / batch.xp.sqrt(noise)

    def by_subcarrier(array: Values, axis: int) -> Values:
        array = _unflattened(batch, batch.xp.moveaxis(array, axis, 1))
        if batch.subcarriers == 1:
            return array.squeeze(len(batch.shape))
        return bands.joined(array, len(batch.shape) - 1, batch.band)

    return Streams(
        _unflattened(batch, (given @ rotation).astype(kind)),
        by_subcarrier(receivers.astype(kind), -3),
        by_subcarrier(sinr.astype(np.finfo(kind).dtype), -2),
    )


def _unflattened(batch: Batch, array: Values) -> Values:
    return array.reshape(batch.shape + array.shape[1:])
