"""The library on tensors, with PyTorch's own check of gradients."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import deepfp_jax as dfp
import deepfp_jax.torch as dft
from tests import pages, test_releases
from tests.pages import tutorial
from tests.support import channels, normal

H = channels(batch=(2,), rx=1, tx=2)
CONVERGED = {"method": "wmmse", "tol": 1e-12, "iterations": 20_000}


def leaves(*arrays):
    return tuple(torch.tensor(np.asarray(x), requires_grad=True) for x in arrays)


def check(function, *arrays, **tolerances):
    torch.manual_seed(0)
    assert gradcheck(function, leaves(*arrays), fast_mode=True, **tolerances)


@pytest.mark.parametrize("kind", [torch.complex64, torch.complex128, torch.float32, torch.bfloat16])
def test_results_are_the_librarys_in_the_type_of_the_channels(kind):
    h = torch.tensor(H if kind.is_complex else H.real).to(kind)
    problem = dft.Problem(h, torch.tensor([2.0, 3.0]), 1.0)
    found = dft.solve(problem, "wmmse", iterations=5, trace=True)
    wanted = dfp.solve(dfp.Problem(h.cdouble().numpy(), [2, 3], 1), "wmmse", iterations=5)
    real = torch.float64 if kind == torch.complex128 else torch.float32
    scored, value = (
        dft.rates(problem, found.beamformers),
        dft.optimum(problem, method="wmmse", iterations=5),
    )
    assert {x.dtype for x in (found.rates, found.wsr, found.trace, scored, value)} == {real}
    assert (found.beamformers.dtype, found.status.dtype) == (real.to_complex(), torch.int32)
    np.testing.assert_allclose(found.beamformers, wanted.beamformers, atol=1e-4)
    np.testing.assert_allclose(scored, wanted.rates, atol=1e-4)
    np.testing.assert_allclose(value, wanted.wsr, rtol=1e-4)
    assert problem.batch_shape == (2,) and problem.channels is h and not value.requires_grad


def test_from_matrix_passes_the_gradient_to_the_matrix_and_its_conditions():
    def rates(h, power, weights):
        problem = dft.Problem.from_matrix(h, power, 1.0, weights, layout="tx user", conjugate=True)
        found = dft.solve(problem, "wmmse", iterations=3).rates
        assert found.shape == (2, 3)
        return found

    check(rates, normal(0, 2, 4, 3), [2.0, 3.0], [1.0, 2.0, 1.5])


@pytest.mark.parametrize("function", ["optimum", "solve", "rates"])
def test_an_uplinks_gradients_are_in_the_axes_that_were_given(function):
    def value(h, power, noise, weights, error):
        problem = dft.Problem.from_uplink(h, power, noise, weights, True, csi_error=error)
        if function == "rates":
            return dft.rates(problem, normal(2, 3, 2, 1))
        if function == "solve":
            return dft.solve(problem, "wmmse", iterations=2).rates
        return dft.optimum(problem, **CONVERGED)

    levels = ([2.0, 3.0, 1.0], [1.0, 2.0], [1.0, 2.0, 1.5], 0.1 * abs(normal(1, 3, 2)))
    check(value, normal(0, 3, 2, 1, 2), *levels, atol=1e-4)


def test_a_tensor_is_not_copied_and_its_views_are_read_as_they_show():
    h = torch.tensor(H)
    assert np.shares_memory(dft.Problem(h, 1.0, 1.0).in_numpy().channels, h.numpy())
    np.testing.assert_array_equal(
        dft.Problem(h.conj().flip(0), 1, 1).in_numpy().channels, H[::-1].conj()
    )


@pytest.mark.parametrize(
    "options", [{"method": "wmmse", "iterations": 3}, {"method": "rzf"}, {}], ids=str
)
def test_solve_has_the_gradient_through_its_steps(options):
    def solved(*arrays):
        return dft.solve(dft.Problem(*arrays), **options)[:3]

    h = channels(batch=(2,), rx=1, tx=2 if options else 8)
    check(solved, h, [2.0, 3.0], 0.7, [[1.0, 0.8], [0.6, 0.9]])


def test_solve_has_a_gradient_in_its_start():
    problem = dft.Problem(torch.tensor(H), 9.0, 1.0)
    check(
        lambda x: dft.solve(problem, "wmmse", iterations=2, init=x).wsr, 0.5 * normal(1, 2, 2, 2, 1)
    )


def test_rates_have_their_gradient():
    def rates(h, noise, error, beams):
        return dft.rates(dft.Problem(h, 1.0, noise, csi_error=error), beams)

    check(rates, H, [0.7, 0.9], 0.05, normal(1, 2, 2, 2, 1))
    check(rates, H.real, 0.7, 0.05, normal(1, 2, 2, 2, 2, 1).real)


def test_optimum_has_its_gradient_also_for_subbands_and_flat_users():
    def value(h, power, noise, weights):
        problem = dft.Problem.from_users(h, power, noise, weights, served_by=True, subband=2)
        return dft.optimum(problem, method="duality", objective="max-min", tol=1e-9)

    check(
        value,
        normal(0, 3, 3, 2, 1, 2),
        [2.0, 3.0],
        0.7,
        [1, 0.8, 0.9],
        eps=1e-4,
        atol=1e-3,
        rtol=3e-3,
    )
    check(lambda h: dft.optimum(dft.Problem(h, 2.0, 1.0), **CONVERGED), H, eps=1e-4, atol=1e-4)


def test_a_floor_has_its_gradient():
    """A gain of 4 needs the power (2^R - 1) / 4."""
    (floor,) = leaves(2.0)
    problem = dft.Problem(torch.full([1] * 5, 2.0), 9.0, 1.0)
    dft.optimum(problem, objective="min-power", min_rate=floor).backward()
    assert floor.grad == pytest.approx(np.log(2), rel=2e-3)


def test_mistakes_are_named():
    (h,) = leaves(H)
    with pytest.raises(dfp.InputError, match=r"use deepfp_jax\.torch"):
        dfp.Problem(h, 1.0, 1.0)
    with pytest.raises(dfp.InputError, match=r"use deepfp_jax\.torch\.Problem"):
        dft.solve(dfp.Problem(H, 1.0, 1.0))
    with pytest.raises(dfp.InputError, match="channels holds"):
        dft.Problem(h * np.nan, 1.0, 1.0)
    with pytest.raises(dfp.InputError, match=r"torch\.stack"):
        dft.Problem(h, leaves(1.0, 2.0), 1.0)
    value = dft.optimum(dft.Problem(h, 2.0, 1.0), **CONVERGED).sum()
    with pytest.raises(dfp.InputError, match="no second derivatives"):
        torch.autograd.grad(value, h, create_graph=True)


def test_the_core_never_imports_pytorch():
    code = "import sys; from deepfp_jax import *; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_the_manuals_example():
    exec(pages.python("docs/design.md", "torch"), names := {})
    assert names["phases"].grad.abs().min() > 0


def test_the_readmes_example():
    exec(pages.python("README.md", "torch"), names := {})
    assert names["H"].grad.abs().sum((1, 2)).min() > 0


def test_the_tutorials_network_learns(tmp_path, monkeypatch):
    names = tutorial("learned_phases.py", 60, tmp_path, monkeypatch)
    assert 1.15 * names["random"] < names["curve"][60] < names["designed"]


def test_programs_are_still_found_on_disk_without_tracing():
    code = """
import deepfp_jax.sionna, deepfp_jax.torch
from deepfp_jax import *
from deepfp_jax.system import watching
print(watching.fingerprint(["deepfp_jax.gradients.envelope"]))
"""
    assert len(subprocess.check_output([sys.executable, "-c", code]).strip()) == 64


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 2, 2), {}),
        ((2, 2, 2), {"layout": "tx user batch", "conjugate": True}),
        ((2, 2, 2, 4), {"layout": "user rx tx"}),
    ],
)
def test_precode_gives_the_librarys_answer_with_a_true_gradient(shape, options):
    h, power = normal(3, *shape), np.array([[2.0], [5.0], [9.0]])
    options = options | {"method": "wmmse", "iterations": 3}
    wanted = dfp.precode(h, power, 1.0, [1, 2], precision="double", **options)
    found = dft.precode(*leaves(h, power), 1.0, [1, 2], **options)
    for tensor, array in zip(found, wanted, strict=True):
        np.testing.assert_allclose(tensor.detach().numpy(), array, atol=1e-9)

    def results(h, power):
        precoder, sinr, rates, _ = dft.precode(h, power, 1.0, [1, 2], **options)
        return precoder @ precoder.mH, sinr, rates  # The streams' rotation is held fixed.

    check(results, h, power)


def test_precode_takes_arrays_beside_tensors_and_names_a_bad_entry():
    found = dft.precode(np.eye(2), torch.tensor([2.0, 6.0]), [1.0, 1.0], method="zf")
    torch.testing.assert_close(found.sinr, torch.tensor([[1.0, 1.0], [3.0, 3.0]]))
    with pytest.raises(dfp.InputError, match=r"H holds nan at index \(0, 1\)"):
        dft.precode(torch.tensor([[1.0, torch.nan]], requires_grad=True), 1, 1)


@pytest.mark.parametrize("name", test_releases.TORCH)
def test_every_documented_function_takes_its_arguments(name):
    test_releases.assert_still_offered(name)
