"""Each kernel that stands in for a stretch of JAX code, in every build, against that code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.deepfp_plus import base_step, block, changes, features, mixing
from deepfp_jax.core import inverses, starts, thinning, updates
from deepfp_jax.linalg.native import library
from deepfp_jax.solving import span
from tests.linalg.test_kernels import BUILDS, matrices, needs_kernels, using
from tests.support import normal, slow_except

# cells, users, rx, tx, streams, and the conditions
NETWORKS = {
    "one small cell": (1, 3, 1, 4, 1, ()),
    "every condition": (4, 3, 3, 9, 2, ("subband", "csi_error", "antenna_power", "links")),
    "dense cells": (3, 7, 4, 17, 3, ("csi_error",)),
    "one antenna in a subband": (2, 1, 1, 1, 1, ("subband", "csi_error")),
}
PRECISIONS = {np.complex64: 2e-3, np.complex128: 1e-6}  # XLA's own rsqrt has eight digits.
PROBLEMS = 5


def network_of(name, channels):
    """One user has no weight, and one no channel."""
    cells, users, _, tx, _, conditions = NETWORKS[name]
    real, more = channels.real.dtype, {}
    weights = (jnp.arange(cells * users, dtype=real) % 4 / 3).reshape(cells, users)[::-1, ::-1]
    if "subband" in conditions:
        more["shares"] = jnp.array([0.5, 0.5, 0], real)
    if "csi_error" in conditions:
        more["csi_error"] = jnp.full((cells, users, cells), 0.1, real)
    if "antenna_power" in conditions:
        more["antenna_power"] = jnp.full((cells, tx), 0.2, real)
    network = updates.make_network(channels if "shares" in more else channels[0], weights, **more)
    return thinning.strongest_links(network, 3) if "links" in conditions else network


def channels_of(name, kind):
    cells, users, rx, tx, *_ = NETWORKS[name]
    gains = 10 ** np.random.default_rng(0).uniform(-1, 1, (PROBLEMS, 1, cells, users, cells, 1, 1))
    channels = (gains * normal(0, PROBLEMS, 3, cells, users, cells, rx, tx)).astype(kind)
    channels[1, :, 0, 0] = 0
    return channels


def stretches(name, hidden=32):
    """A layer's stretches in turn. Each is a function of the results of those before it."""
    streams = NETWORKS[name][4]

    def receive(channels, done):
        network = network_of(name, channels)
        return updates.receive(network, starts.random(network, streams, jax.random.key(0)))

    def observe(channels, done):
        network, point = network_of(name, channels), done["receive"]
        eta = inverses.closed_form_multiplier(network, point)
        return features.before_solve(network, point, eta, features.gains_of(network))

    def compare(channels, done):
        network, point = network_of(name, channels), done["receive"]
        eta, none = inverses.closed_form_multiplier(network, point), 0 * done["observe"].sinr
        solved = base_step.solve(network, point, eta, none, none)
        previous = updates.fill_power(point.beams[..., ::-1])
        return changes.after_solve(done["observe"], point.beams, previous, solved)

    def blocks(channels, done):
        graph, change = done["observe"].graph(network_of(name, channels).links), done["compare"]
        state, found = block.first_state(hidden, change.old) + 0.1, []
        for module, inputs in (
            (block.Block(3, absent=8), (done["observe"].features, graph)),
            (block.Block(11), (change.features, graph, change.crowding)),
        ):
            shapes = jax.eval_shape(module.init, jax.random.key(0), state, *inputs)
            weights = jax.tree.map(lambda x: normal(1, *x.shape).real.astype("f") / 4, shapes)
            state, corrections = module.apply(weights, state, *inputs)
            found.append(corrections)
        return state, *found

    def mix(channels, done):
        seen, change, beams = done["observe"], done["compare"], done["receive"].beams
        parts = mixing.Parts(
            *(done["block"][2] / 4, change.features, change.old, change.plain, beams[..., ::-1]),
            *(change.growth, updates.cell_power(beams) / 2, seen.weight, seen.activity),
            *(seen.reliability, change.crowding.spare, seen.most_harmful),
        )
        return mixing.mixed(parts, True), mixing.mixed(parts._replace(spare=None), False)

    return {"receive": receive, "observe": observe, "compare": compare, "block": blocks, "mix": mix}


def assert_kernels_agree(name, kind, hidden=32):
    channels, done = channels_of(name, kind), {}
    for kernel, function in stretches(name, hidden).items():
        found = []
        for build in (None, *BUILDS):
            with using(build):
                lowered = jax.jit(jax.vmap(function)).lower(channels, done)
                assert (f"@deepfp_{kernel}_" in lowered.as_text()) == bool(build)
                found.append(jax.device_get(lowered.compile()(channels, done)))
        for wanted, *builds in zip(*map(jax.tree.leaves, found), strict=True):
            for ours in builds:
                assert ours.dtype == wanted.dtype and np.isfinite(wanted).all()
                np.testing.assert_allclose(ours, wanted, *[PRECISIONS[kind]] * 2, err_msg=kernel)
        done = done | {kernel: found[0]}


@needs_kernels
@pytest.mark.parametrize("name", slow_except(NETWORKS, "every condition"))
def test_each_kernel_gives_what_its_function_does(name):
    assert_kernels_agree(name, np.complex128)


@needs_kernels
@pytest.mark.parametrize("name", slow_except(NETWORKS, "one small cell"))
def test_so_it_does_in_single_precision_and_with_any_width(name):
    assert_kernels_agree(name, np.complex64, hidden=21)


def layers_of(H, model=None):
    return dfp.solve(dfp.Problem(H, 9.0, 1.0), iterations=1, model=model).wsr


@needs_kernels
def test_a_patch_of_a_fused_function_counts(monkeypatch):
    H = normal(0, 1, 2, 1, 1, 4).astype(np.complex64)
    assert "@deepfp_observe_" in jax.jit(layers_of).lower(H).as_text()
    monkeypatch.setattr(features, "TINY", np.nan)
    with pytest.warns(RuntimeWarning, match="1 of 1 problems"):
        found = dfp.solve(dfp.Problem(H, 9.0, 1.0), iterations=1, precision="single")
    assert found.status == dfp.Status.BREAKDOWN


@pytest.mark.slow
def test_a_vmap_over_models_gives_each_its_own_answer():
    H, shipped = normal(0, 1, 3, 1, 1, 8).astype(np.complex64), models.load_model("deepfp-plus")
    both = jax.tree.map(lambda x: np.stack([x, 0 * x]), shipped)
    found = jax.vmap(lambda model: layers_of(H, model))(both)
    wanted = [layers_of(H, jax.tree.map(lambda x, n=n: x[n], both)) for n in (0, 1)]
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("build", [None, *BUILDS])
@pytest.mark.parametrize("kind", PRECISIONS)
@pytest.mark.parametrize("flavour", ["plain", "zero", "rank one", "100 dB", "one loud row"])
def test_the_span_has_an_orthonormal_basis_that_gives_back_the_rows(
    build, kind, flavour, monkeypatch
):
    monkeypatch.setattr(library, "registered", lambda: library.Choice(build))
    for rows, columns in ((1, 1), (1, 7), (3, 3), (6, 8), (9, 20), (17, 65)):
        x = matrices(rows, flavour, kind, 3, rows, columns)
        x[1, rows // 2] = 0
        lower, basis = span.factorised(x)
        rounding, sizes = 40 * np.finfo(kind).eps, np.linalg.norm(x, axis=-1, keepdims=True)
        assert (abs(basis @ basis.conj().mT - np.eye(rows)) <= rounding).all()
        assert (abs(lower @ basis.conj() - x) <= rounding * sizes).all()


@pytest.mark.parametrize("build", [None, *BUILDS])
@pytest.mark.parametrize("bad", [np.inf, 1e30])
def test_rows_that_overflow_spoil_their_own_coordinates_and_no_basis(build, bad, monkeypatch):
    monkeypatch.setattr(library, "registered", lambda: library.Choice(build))
    x = matrices(0, "plain", np.complex64, 3, 4, 9)
    x[1, 2, 3] = bad
    lower, basis = span.factorised(x)
    assert np.isfinite(lower).all((1, 2)).tolist() == [True, False, True]
    assert np.isfinite(basis).all()
