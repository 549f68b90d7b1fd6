import numpy as np
import pytest

from deepfp_jax.evaluation import tables


def test_share_has_a_paired_error():
    reference = np.array([1.0, 10.0, 100.0])
    assert tables.share(0.5 * reference, reference) == pytest.approx((50, 0))
    assert tables.share(np.array([1.0, 3.0]), np.array([2.0, 2.0])) == pytest.approx((100, 50))
