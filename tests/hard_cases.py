"""Problems that break careless solvers. All share one shape, so one compilation serves them."""

import numpy as np

import deepfp_jax as dfp
from tests.support import channels, normal


def hard_cases(seed=0, **shape):
    """Names, and a batch with one problem for each."""
    base = channels(seed, **shape)
    cells, users, _, rx, _ = base.shape
    cases = {}

    def add(name, h=base, snr_db=20, power=None, weights=None):
        cases[name] = (
            h * 10 ** (snr_db / 20) * 1e-5,
            np.full(cells, 100.0) if power is None else power,
            np.ones((cells, users)) if weights is None else weights,
        )

    def changed(array, index, value):
        array = array.copy()
        array[index] = value
        return array

    for snr_db in (20, -30, 0, 40, 60, 80, 100):
        add(f"{snr_db} dB", snr_db=snr_db)
    near_and_far = changed(base, (slice(None), 0), base[:, 0] * 1e5)
    add("near at 100 dB, far at 0 dB", near_and_far, snr_db=0)
    add("near at 70 dB, far at -30 dB", near_and_far, snr_db=-30)
    add("no channel at all", 0 * base)
    add("a user without a channel", changed(base, (0, 0), 0))
    add("a cell without channels", changed(base, 0, 0))
    add("a silent cell", power=changed(np.full(cells, 100.0), 0, 0))
    add("a zero weight", weights=changed(np.ones((cells, users)), (0, 0), 0))
    add("all weights zero", weights=np.zeros((cells, users)))
    twins = changed(base, (0, 1), base[0, 0])
    rank_one = base[..., :1, :] * normal(seed + 1, cells, users, cells, rx, 1)
    for snr_db in (0, 20, 60):
        add(f"identical users at {snr_db} dB", twins, snr_db)
        add(f"rank one at {snr_db} dB", rank_one, snr_db)
    h, power, weights = map(np.stack, zip(*cases.values(), strict=True))
    return list(cases), dfp.Problem(h, power, 1e-8, weights)


SHAPES = {
    "usual": {},
    "more streams than antennas": {"users": 3, "tx": 2},
    "one transmit antenna": {"tx": 1},
    "one receive antenna": {"rx": 1},
}
