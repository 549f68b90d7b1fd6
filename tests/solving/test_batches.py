"""How a batch is cut up and run changes no answer, and a warm call keeps nothing stale."""

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import models
from deepfp_jax.iteration import packing
from deepfp_jax.solving import padding, planning, running
from deepfp_jax.solving.runtime import layout, placing
from tests.support import assert_same, normal

H = normal(0, 700, 4, 8).astype(np.complex64)


def rzf(H, power=10.0, noise=1.0):
    V = H.conj().mT @ np.linalg.inv(H @ H.conj().mT + 4 * noise / power * np.eye(4))
    return V / np.linalg.norm(V, axis=-2, keepdims=True) * np.sqrt(power / 4)


@pytest.mark.parametrize("count", [1, 2, 17, 255, 257, 511, 512, 700])
def test_every_problem_of_any_batch_gets_its_own_answer(count):
    found = dfp.precode(H[:count], 10.0, 1.0, method="rzf").precoder
    np.testing.assert_allclose(found, rzf(H[:count]), atol=1e-4)


def test_a_warm_call_follows_its_values_and_its_types():
    for power, noise, weight in ((10.0, 1.0, 1.0), (3, 1.0, 1.0), (3, 0.5, 1.0), (3, 0.5, 2.0)):
        for kind in (np.complex64, np.complex128, np.complex64):
            channels = H[:3].astype(kind)
            problem = dfp.Problem(channels[:, None, :, None, None], power, noise, weight)
            found = dfp.solve(problem, "rzf")
            beams = found.beamformers[:, 0, :, :, 0].mT
            np.testing.assert_allclose(beams, rzf(channels, power, noise), atol=1e-4)
            np.testing.assert_allclose(found.wsr, weight * found.rates.sum((1, 2)), rtol=1e-5)
    dfp.precode(H[:3], 10.0, 1.0, method="rzf", starts=1)
    for equal in (True, 1.0):
        with pytest.raises(dfp.InputError, match="whole number"):
            dfp.precode(H[:3], 10.0, 1.0, method="rzf", starts=equal)


def test_a_warm_call_sees_which_users_have_a_channel():
    padded = H[:3, None, :, None, None] * np.array([1, 1, 1, 0])[:, None, None, None]
    for channels, status in ((padded, dfp.Status.OK), (padded + 1e-4, dfp.Status.MIN_RATE_UNMET)):
        problem = dfp.Problem(channels, 10.0, 1.0)
        assert (dfp.solve(problem, "wmmse", iterations=1, min_rate=0.1).status == status).all()


def test_a_warm_call_still_warns_and_its_results_are_its_own():
    first = dfp.precode(H[0], 10.0, 1.0, method="rzf")
    kept = [np.array(x) for x in first]
    for x in dfp.precode(H[1], 10.0, 1.0, method="rzf"):
        x[...] = 0
    jax.tree.map(np.testing.assert_array_equal, list(first), kept)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="as columns"):
            dfp.precode(H[0].T, 10.0, 1.0, method="rzf", layout="tx user")


def test_only_a_long_batch_has_no_padded_users():
    def users(count):
        problem = dfp.Problem(H[:count, None, :, None, None], 10.0, 1.0)
        return planning.make_plan(problem, "deepfp-plus").plan.users

    assert [users(n) for n in (1, padding.LONG_BATCH - 1, padding.LONG_BATCH)] == [6, 6, 4]


def test_problems_that_begin_again_get_the_answers_that_they_would_have_had(monkeypatch):
    passes, run = [], running._Passes._run

    def counted(self, plan, shared, batch, blocks, count, *rest):
        passes.append(count)
        return run(self, plan, shared, batch, blocks, count, *rest)

    monkeypatch.setattr(running._Passes, "_run", counted)
    problem = dfp.Problem(H[:300, None, :, None, None], 10.0, 1.0)
    found = dfp.solve(problem)
    assert len(passes) > 1 and 0 < passes[1] <= (found.iterations > 0).sum() < 150
    monkeypatch.setattr(running, "_WORTH_ANOTHER_PASS", 10**9)
    jax.tree.map(assert_same, found, dfp.solve(problem))
    assert passes[-1] == 300


def test_a_gpu_gets_chunks_that_follow_the_batch_and_the_memory():
    def chunk(count, least_bytes=512):
        return layout.on_gpus(placing.mesh_of(1), count, least_bytes).chunk

    assert [chunk(n) for n in (2, 8, 9, 500, 10**6)] == [8, 8, 64, 512, 2**18]
    assert chunk(10**6, least_bytes=2**24) == 16 and chunk(10**6, least_bytes=2**40) == 1


@pytest.mark.parametrize("name", ["deepfp-plus", "deepfp", "gcn-wmmse", "fastfp-dnn"])
def test_packed_weights_unpack_to_each_layers_own(name):
    params = models.shipped_model(name, 7).params
    layer = jax.tree.map(lambda x: x[2], packing.packed(params))
    wanted = jax.tree.map(lambda x: x[2], params)
    jax.tree.map(np.testing.assert_array_equal, packing.unpacked(layer), wanted)


def test_a_billion_problems_are_refused_before_any_array_is_made():
    powers, many = np.arange(1.0, 10**5 + 1)[:, None], np.broadcast_to(H[0], (10**4, 4, 8))
    with pytest.raises(dfp.InputError, match="fewer problems at a time"):
        dfp.precode(many, powers, 1.0)
