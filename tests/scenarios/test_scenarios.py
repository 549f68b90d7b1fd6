import dataclasses

import numpy as np
import pytest

from deepfp_jax.scenarios import hexagonal, mixed
from deepfp_jax.scenarios.draws import generator
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import MixedSource, ScenarioSource


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 5, 6, 7, 19, 57])
@pytest.mark.parametrize("preset", PRESETS)
def test_path_loss_puts_users_in_their_own_hexagon(preset, cells):
    scenario = dataclasses.replace(
        PRESETS[preset], cells=cells, tx_antennas=1, shadowing_db=0, fading="phase"
    )
    loss_db = -20 * np.log10(abs(scenario.draw(generator(0, "test", 0))[..., 0, 0]))
    km = 10 ** ((loss_db - 128.1) / 37.6)
    assert (km.argmin(-1) == np.arange(cells)[:, None]).all()
    assert km.min() >= scenario.min_distance_km * 0.999
    assert km.min(-1).max() <= 0.8 / np.sqrt(3) * 1.001


@pytest.mark.parametrize("cells", [7, 19])
def test_wrap_around_gives_every_site_the_same_neighbours(cells):
    sites = hexagonal.site_positions(cells)
    distances = np.sort(hexagonal.wrapped_distance(sites[:, None] - sites, cells))
    np.testing.assert_allclose(distances, np.tile(np.sort(abs(sites)), (cells, 1)), atol=1e-12)


def test_shadowing_and_fading_have_their_statistics():
    flat = dataclasses.replace(PRESETS["paper"], users=60, path_loss_db=0, path_loss_slope_db=0)
    shadowed = abs(flat.draw(generator(0, "test", 0)))
    assert (20 * np.log10(shadowed[..., 0, 0])).std() == pytest.approx(8, rel=0.05)
    np.testing.assert_allclose(shadowed / shadowed[..., :1, :1], 1, rtol=1e-5)
    rayleigh = dataclasses.replace(flat, shadowing_db=0, fading="rayleigh")
    gains = abs(rayleigh.draw(generator(0, "test", 0))) ** 2
    assert (gains.mean(), gains.std()) == pytest.approx((1, 1), rel=0.02)


def test_draws_depend_on_seed_split_and_index_alone():
    source = ScenarioSource(dataclasses.replace(PRESETS["paper"], cells=1), seed=3)
    np.testing.assert_array_equal(
        source.problems("train", range(4)).channels[2], source.problems("train", [2]).channels[0]
    )
    firsts = [
        value
        for seed in (3, 4)
        for split in ("train", "validation", "test")
        for value in dataclasses.replace(source, seed=seed)
        .problems(split, range(20))
        .channels.flat[::1536]
    ]
    assert len(set(firsts)) == 120


@pytest.mark.parametrize("part", range(len(mixed.SHAPES)))
def test_mixed_scenario_spans_weights_and_correlation(part):
    problem = MixedSource(part, seed=0).problems("train", range(60))
    assert (problem.weights == 0).any()
    assert ((problem.weights > 0) & (problem.weights < 0.1)).any()
    values = np.linalg.svdvals(problem.channels[:, 0, 0, 0])
    spread = values[:, 1] / np.maximum(values[:, 0], 1e-30)
    assert spread.min() < 0.05
    assert spread.max() > 0.5
