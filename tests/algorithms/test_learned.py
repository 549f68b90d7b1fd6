"""What is particular to `deepfp` and `deepfp-plus`."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from benchmarks import numpy_methods, numpy_plus
from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.deepfp_layer import Layer
from deepfp_jax.algorithms.deepfp_plus import mixing
from deepfp_jax.evaluation import compare
from deepfp_jax.scenarios.hexagonal import PRESETS
from deepfp_jax.sources.simulated import ScenarioSource
from tests import literal
from tests.hard_cases import SHAPES, hard_cases
from tests.support import SHARED, channels, needs_shared, normal


def program_text(method, tx):
    h = channels(tx=tx).astype(np.complex64)
    return jax.jit(lambda h: dfp.solve(dfp.Problem(h, 1.0, 1.0), method).wsr).lower(h).as_text()


@pytest.mark.parametrize("features", ["paper", "paper-lambda"])
def test_deepfp_is_algorithm_3_with_zero_padding(features):
    shape = dataclasses.replace(
        models.shipped_model("deepfp", 7).architecture, features=features, layers=2, hidden=3, tx=6
    )
    params = jax.tree.map(
        lambda x: (0.2 * normal(x.size, *x.shape)).astype(x.dtype), models.initial_params(shape, 0)
    )
    h, v = channels(), literal.scale(normal(1, 2, 2, 4, 1), 1.0)
    problem, model = dfp.Problem(h, 1.0, 1.0), models.Model(shape, params)
    found = dfp.solve(problem, "deepfp", init=v, model=model, precision="double")
    for layer in range(2):
        _, _, lam, big_l, _ = literal.quantities(h, v, 1.0, 1.0)
        direction = lam - big_l[:, None] @ v
        padded = [np.pad(literal.herm(m), [(0, 0), (0, 0), (0, 1), (0, 2)]) for m in (v, direction)]
        x = np.concatenate([m.reshape(2, 2, -1) for m in padded], -1)
        for depth in range(3):
            dense = params["mlp"][f"ComplexDense_{depth}"]
            x = x @ dense["kernel"][layer] + dense["bias"][layer]
            x *= 0.05 if features == "paper-lambda" and depth < 2 else 1
            x = np.maximum(x.real, 0) + 1j * np.maximum(x.imag, 0) if depth < 2 else x.real
        step = 0.1 + x if features == "paper" else 1 / abs(x)
        v = literal.scale(v + step[..., None] * direction, 1.0)
    np.testing.assert_allclose(found.beamformers, v, atol=1e-9)


def test_paper_lambda_starts_with_a_step_of_fixed_length():
    shape = dataclasses.replace(
        models.shipped_model("deepfp", 7).architecture, features="paper-lambda", layers=1
    )
    params = jax.tree.map(lambda x: x[0], models.initial_params(shape, 0))
    beams, direction = normal(0, 2, 1, 40, 2, 64).astype(np.complex64)
    direction *= np.geomspace(1e-3, 1e3, 40)[:, None, None]
    step = Layer(shape).apply({"params": params}, beams, direction, method="step_size")
    length = step * np.linalg.norm(direction, axis=(-2, -1))
    assert np.median(length) == pytest.approx(0.2, rel=0.1)
    assert 0.12 < length.min() < length.max() < 0.35
    assert models.format_version(shape) == 2


@pytest.mark.parametrize(
    ("shape", "streams", "words"), [({"tx": 65}, 2, "up to 64 transmit"), ({"rx": 3}, 3, "up to 2")]
)
def test_deepfp_refuses_more_than_it_was_trained_for(shape, streams, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.solve(dfp.Problem(channels(**shape), 1.0, 1.0), "deepfp", streams)


def test_fast_paths_have_no_antenna_square_and_no_eigendecomposition():
    eigh = re.compile("heev|syev")  # LAPACK's name, and cuSOLVER's
    for method in ("deepfp", "deepfp-plus"):
        text = program_text(method, tx=37)
        assert "x37x" in text
        assert "37x37" not in text
        assert not eigh.search(text)
    assert eigh.search(program_text("wmmse", tx=37))


def test_plus_gives_the_rates_of_its_numpy_yardstick():
    h = 3 * channels(batch=(3,), cells=3, users=3, rx=3, tx=12).astype(np.complex64)
    params = models.shipped_model("deepfp-plus", 3).params
    wanted = numpy_plus.deepfp_plus(numpy_methods.Batch(h), params)
    found = dfp.solve(dfp.Problem(h, 1.0, 1.0), iterations=8)
    np.testing.assert_allclose(found.wsr, wanted, rtol=1e-4)


@pytest.mark.slow
def test_untrained_plus_is_wmmse_sc_but_for_its_drop(monkeypatch):
    monkeypatch.setattr(mixing, "_FIRST_DROP", 0)
    # A width of its own, so that no other test shares the compiled program.
    shape = dataclasses.replace(models.shipped_model("deepfp-plus", 1).architecture, hidden=3)
    untrained = models.Model(shape, jax.device_get(models.initial_params(shape, 0)))
    problem = dfp.Problem(channels(batch=(2,), tx=16), 10.0, 1.0, [1, 0.6])
    alike = {"init": dfp.solve(problem, "rzf").beamformers, "precision": "double", "trace": True}
    plus, base = (
        dfp.solve(problem, model=untrained, **alike),
        dfp.solve(problem, "wmmse-sc", **alike),
    )
    np.testing.assert_allclose(plus.trace, np.maximum.accumulate(base.trace[:, :9], 1), rtol=1e-6)


@pytest.mark.slow
def test_plus_ignores_the_order_of_users_and_cells_and_the_antenna_basis():
    h, weights, power = channels(4), np.array([[1, 0.3], [0.6, 0.8]]), np.array([10.0, 20.0])
    rotation = np.linalg.qr(normal(5, 4, 4))[0]
    batch = dfp.Problem(
        np.stack([h, h[::-1, :, ::-1], h[:, ::-1], h @ rotation]),
        np.stack([power, power[::-1], power, power]),
        1.0,
        np.stack([weights, weights[::-1], weights[:, ::-1], weights]),
    )
    v = dfp.solve(batch, precision="double").beamformers
    for other in (v[1, ::-1], v[2, :, ::-1], rotation @ v[3]):
        np.testing.assert_allclose(other, v[0], atol=1e-5)


@pytest.mark.slow
def test_plus_is_never_below_rzf_keeps_its_best_layer_and_ends_in_wmmse_steps():
    _, problem = hard_cases()
    usual = dfp.solve(problem, iterations=8, precision="double")
    long = dfp.solve(problem, iterations=70, precision="double", trace=True)
    assert (
        long.trace[:, 0] >= dfp.solve(problem, "rzf", precision="double").wsr * (1 - 1e-9)
    ).all()
    assert (np.diff(long.trace) >= 0).all()
    np.testing.assert_allclose(long.trace[:, 8], usual.wsr, rtol=1e-5)  # Idle streams are cut.
    assert (long.trace[:, 64] > long.trace[:, 8]).any()
    assert (long.trace[:, 70] > long.trace[:, 64]).any()


@pytest.mark.slow
def test_plus_serves_two_of_three_users_when_two_are_close():
    h = normal(3, 40, 1, 3, 1, 1, 16)
    h[:, 0, 2] = 0.99 * h[:, 0, 1] + 0.14 * h[:, 0, 2]
    two = dfp.solve(dfp.Problem(h, 100.0, 1.0, [1, 1, 0]), "wmmse").wsr
    assert (dfp.solve(dfp.Problem(h, 100.0, 1.0)).wsr > 0.95 * two).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_default_method_holds_its_precision_and_95_percent_of_wmmse_30(shape):
    names, problem = hard_cases(**SHAPES[shape])
    found = dfp.solve(problem).wsr
    np.testing.assert_allclose(found, dfp.solve(problem, precision="double").wsr, rtol=0.01)
    wmmse = dfp.solve(problem, "wmmse", precision="double", trace=True).trace[:, 30]
    misses = [n for n, a, b in zip(names, found, wmmse, strict=True) if a < 0.95 * b]
    assert misses == []


@pytest.mark.slow
def test_plus_keeps_up_with_wmmse_in_crowded_cells():
    problems = [hard_cases(seed, users=3, tx=2)[1] for seed in range(1, 9)]
    found = np.array([dfp.solve(problem).wsr for problem in problems])
    wmmse = [dfp.solve(p, "wmmse", precision="double", trace=True).trace[:, 30] for p in problems]
    assert found.sum() > 1.05 * np.sum(wmmse)
    assert (found < 0.95 * np.array(wmmse)).mean() < 0.1


def test_plus_separates_identical_users():
    h = channels(cells=1, tx=16)
    h[0, 1] = h[0, 0]
    capacity = literal.water_filling(np.linalg.svdvals(h[0, 0, 0]) ** 2, 100.0)
    assert dfp.solve(dfp.Problem(h, 100.0, 1.0)).wsr > 0.99 * capacity


def test_shipped_models_keep_their_rates_on_the_paper_network():
    problem = ScenarioSource(PRESETS["paper"], seed=0).problems("test", range(6))
    mean = {m: dfp.solve(problem, m).wsr.mean() for m in ("deepfp", "deepfp-plus", "wmmse")}
    assert mean["deepfp-plus"] > 0.99 * mean["wmmse"]
    assert mean["deepfp"] > 0.93 * mean["wmmse"]


@pytest.mark.slow
def test_one_cell_deepfp_reaches_the_share_of_table_2():
    source = ScenarioSource(dataclasses.replace(PRESETS["paper"], cells=1), seed=0)
    deepfp, fastfp = (
        compare.measure(compare.Entry(name), source, 1000, 0, timed=False).wsr.mean()
        for name in ("deepfp", "fastfp")
    )
    assert fastfp == pytest.approx(14.826, rel=0.03)
    assert deepfp > 0.989 * fastfp


@needs_shared
def test_plus_beats_wmmse_100_on_urban_macro():
    urban = dfp.load_channels(
        SHARED / "channels" / "sionna_uma.npy",
        power=10**4.3,
        noise=10**-9.4,
        layout="sionna",
        serving="blocks",
    )
    assert dfp.solve(urban.problem).wsr.mean() > np.mean([485.43, 421.15, 471.75, 481.15])


@needs_shared
@pytest.mark.parametrize(
    ("name", "power", "reachable"),
    [("close_users", 100, 19.17), ("siso_links", 100, 7.53), ("massive_30db", 1000, 60.63)],
)
@pytest.mark.slow
def test_plus_escapes_known_poor_optima(name, power, reachable):
    problem = dfp.Problem(np.load(SHARED / "channels" / "hard" / f"{name}.npy"), power, 1.0)
    assert dfp.solve(problem, streams=1).wsr >= 0.95 * reachable
