"""A user's JAX settings change no answer."""

import contextlib
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.solving.runtime import programs
from tests.support import FIXTURES, TINY_RUN, channels, slow_except

STRICT = {
    jax.default_prng_impl: "rbg",
    jax.legacy_prng_key: "error",
    jax.numpy_rank_promotion: "raise",
    jax.numpy_dtype_promotion: "strict",
    jax.threefry_partitionable: False,
    jax.debug_key_reuse: True,
    jax.default_matmul_precision: "bfloat16",
}
H = channels(batch=(2,), rx=1).astype(np.complex64)


@contextlib.contextmanager
def strict():
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_programs", type(programs._programs)())  # All is traced anew.
        for setting, value in STRICT.items():
            stack.enter_context(setting(value))
        yield


def on_the_host():
    problem = dfp.Problem(H, 9.0, 1.0, subband=2, csi_error=0.1, antenna_power=3.0)
    found = dfp.solve(problem, iterations=9, objective="max-min", init="random", starts=2, key=3)
    scored = dfp.rates(problem, found.beamformers)
    return found.rates, scored, dfp.separate_streams(problem, found.beamformers).sinr


def differentiated():
    def wsr(h):
        mask = dfp.choose_clusters(h, 1)
        joint = dfp.solve(dfp.Problem(h, 9.0, 1.0, served_by=mask), "rzf").wsr
        return joint + dfp.solve(dfp.Problem(h, 9.0, 1.0), "wmmse", iterations=1).wsr

    return [jax.jit(jax.vmap(jax.grad(wsr)))(H)]


SELECTING = {
    "deepfp-plus": {"iterations": 1, "starts": 2, "min_rate": 0.1, "ranks": 1},
    "zf-greedy": {},
    "rzf-multicell": {},
}


@pytest.mark.parametrize("method", slow_except(SELECTING, "zf-greedy", "rzf-multicell"))
def test_selection_can_be_traced_under_strict_settings(method):
    h = channels(batch=(2,), users=4, tx=2).astype(np.complex64)
    problem = dfp.Problem(h, 9.0, 1.0, subband=2, csi_error=0.1)
    with strict():
        found = jax.eval_shape(
            lambda: dfp.solve(problem, method, max_streams=2, **SELECTING[method])
        )
    assert found.rates.dtype == np.float32


@pytest.mark.parametrize("use", slow_except([on_the_host, differentiated], on_the_host))
def test_strict_settings_change_no_answer(use):
    wanted = use()
    with strict(), jax.transfer_guard("disallow" if use is on_the_host else "allow"):
        found = use()
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_keys_of_every_generator_serve():
    def drawn(key):
        found = dfp.solve(dfp.Problem(H, 3.0, 1.0), "fastfp", init="random", iterations=0, key=key)
        return found.beamformers

    wanted, raw = drawn(5), jax.random.PRNGKey(5)
    with strict():
        for key in (5, raw, jax.random.key(5)):
            np.testing.assert_array_equal(drawn(key), wanted)
        assert not np.allclose(*map(drawn, jax.random.split(jax.random.key(5))))


@pytest.mark.slow
def test_models_load_train_and_are_evaluated(cli, tmp_path):
    with strict():
        assert dfp.load_model(FIXTURES / "model-v1.npz").architecture.method == "deepfp"
        cli("train", *TINY_RUN, "--steps", 10, "--validation-size", 2, "--out", tmp_path)
        flags = ("--samples", 2, "--methods", "wmmse:2", "--objective", "max-min")
        assert "Least" in cli("evaluate", *TINY_RUN[:8], *flags).out


def test_constants_that_jax_would_pass_as_arguments_stay_in_the_program():
    """JAX does that by default from 0.12 on, and before that under this variable."""
    code = """
import numpy as np, deepfp_jax as dfp
problem = dfp.Problem(np.ones((2, 2, 2, 2, 40)), 1.0, 1.0)
print(dfp.solve(problem, "wmmse", init="random", iterations=2).wsr)
"""
    hoisting = {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1", "JAX_EMBEDDED_CONSTANTS_MAX_BYTES": "32"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | hoisting, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(1.5569, rel=1e-3)
