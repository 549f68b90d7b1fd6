"""The updates against the literal equations."""

import jax
import numpy as np
import pytest

from deepfp_jax.algorithms import fastfp
from deepfp_jax.core import updates
from tests import literal
from tests.literal import herm
from tests.support import channels, normal

WEIGHTS = np.array([[1.0, 0.4], [0.7, 0.2]])


def test_every_update_matches_the_literal_equations():
    h, v = 2 * channels(rx=3, tx=5), 0.4 * normal(1, 2, 2, 5, 2)

    @jax.jit
    def ours(h, v):
        network = updates.make_network(h, jax.numpy.asarray(WEIGHTS))
        point = updates.receive(network, herm(v))
        return (
            herm(updates.update_y(point)),
            updates.update_gamma(point),
            herm(updates.update_lambda(network, point)),
            updates.update_l(network, point),
            updates.rates(point),
            herm(updates.ascent_direction(network, point)),
            herm(updates.scale_power(herm(v))),
        )

    y, gamma, lam, big_l, rates = literal.quantities(h, v, 1.0, WEIGHTS)
    expected = (y, gamma, lam, big_l, rates, lam - big_l[:, None] @ v, literal.scale(v, 1.0))
    with jax.enable_x64():
        for found, wanted in zip(ours(h, v), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-11)


def test_surrogate_is_equation_15_touches_the_rate_and_lies_below_it():
    h, z = 2 * channels(), 0.2 * normal(1, 2, 2, 4, 2)

    @jax.jit
    def at(h, z, v):
        network = updates.make_network(h, jax.numpy.asarray(WEIGHTS))
        point = updates.receive(network, herm(z))
        bound = fastfp.lambda_max(network, point)
        return updates.surrogate(network, point, herm(v), bound[:, None]), bound

    for seed, distance in enumerate([0, 1e-3, 1e-2, 0.1, 1]):
        v = z + distance * normal(seed + 2, *z.shape)
        with jax.enable_x64():
            value, bound = map(np.asarray, at(h, z, v))
        rate = (WEIGHTS * literal.quantities(h, v, 1.0, WEIGHTS)[-1]).sum()
        assert value == pytest.approx(literal.surrogate(h, v, z, bound, WEIGHTS), abs=1e-9)
        assert value == pytest.approx(rate, abs=1e-12) if distance == 0 else value < rate
