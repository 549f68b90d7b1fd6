import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import channels


def with_nan():
    h = channels()
    h[1, 0, 1, 0, 3] = np.nan
    return h


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"channels": with_nan()}, r"index \(1, 0, 1, 0, 3\)"),
        ({"channels": np.ones((2, 2, 3, 2, 4))}, "as many base stations as cells"),
        ({"channels": np.ones((0, 1, 1, 1, 1, 1))}, "non-empty"),
        ({"channels": "h.npy"}, "numbers"),
        ({"channels": np.broadcast_to(1.0, (100, 100, 100, 4, 256))}, "size limit"),
        ({"power": -1.0}, "linear units"),
        ({"noise": np.inf}, "finite"),
        ({"power": np.ones(3)}, "does not fit"),
        ({"noise": 0.0}, "above zero"),
        ({"noise": 1j}, "real"),
        ({"weights": [1, -1]}, "zero or more"),
    ],
)
def test_bad_problems_are_named(change, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.Problem(**{"channels": channels(), "power": 1.0, "noise": 1.0} | change)
