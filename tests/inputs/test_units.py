import numpy as np
import pytest

from deepfp_jax.errors import InputError
from deepfp_jax.inputs import units


@pytest.mark.parametrize("text", ["20dBm", "-10 dBW", "0.1W", "100 mW", "20 dB", "100"])
def test_one_level_in_every_unit(text):
    assert units.linear(*units.parse(text)) == pytest.approx([100])


def test_a_ratio_may_be_zero_and_a_power_may_not():
    assert units.linear(-np.inf, "db") == 0
    with pytest.raises(InputError, match="no physical power"):
        units.linear(-np.inf, "dbm")
    with pytest.raises(InputError, match="no physical ratio"):
        units.linear(np.nan, "db")
