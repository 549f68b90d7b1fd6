"""Loops, transforms, compilers and data loaders around the functions on tensors."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import deepfp_jax as dfp
import deepfp_jax.torch as dft
from deepfp_jax.solving.runtime import memory
from tests.support import ON_CPU, channels, compilations, normal
from tests.torch.test_torch import H, check, leaves

STEPS = {"method": "wmmse", "iterations": 3}
FUNCTIONS = {
    "solve": lambda problem, beams: dft.solve(problem, init=beams, **STEPS).wsr,
    "rates": dft.rates,
    "optimum": lambda problem, beams: dft.optimum(problem, init=beams, **STEPS),
}


@pytest.mark.parametrize("held", [np.array, torch.tensor])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_arrays_that_are_overwritten_before_the_backward_pass_do_not_change_it(name, held):
    gradients = []
    for factor in (1, 3):
        (noise,) = leaves([0.7, 0.9])
        arrays = [held(x) for x in (H, [2.0, 3.0], [1.0, 0.5], 0.4 * normal(1, 2, 2, 2, 1))]
        h, power, weights, beams = arrays
        value = FUNCTIONS[name](dft.Problem(h, power, noise, weights), beams).sum()
        for array in arrays:
            array[0] *= factor
        gradients.append(torch.autograd.grad(value, noise)[0])
    assert gradients[0].abs().min() > 0.01 and torch.equal(*gradients)


def sum_rate(h):
    return dft.precode(h, 2.0, 1.0, **STEPS).rates.sum()


def test_forward_mode_and_the_transforms_of_torch_func_are_refused():
    h = torch.tensor(normal(0, 2, 2, 2).real)
    with forward_ad.dual_level(), pytest.raises(dfp.InputError, match="H has a forward-mode"):
        sum_rate(forward_ad.make_dual(h, h))
    problem = dft.Problem(H, 1.0, 1.0)
    for transformed in (
        lambda: torch.func.grad(sum_rate)(h),
        lambda: torch.func.vmap(sum_rate)(h),
        lambda: torch.func.jvp(sum_rate, (h,), (h,)),
        lambda: torch.func.vmap(lambda x: x * dft.solve(problem, "mrt").wsr)(h),
        lambda: torch.autograd.functional.jacobian(sum_rate, h, vectorize=True),
    ):
        with pytest.raises(dfp.InputError, match=r"backward\(\) or torch\.autograd\.grad"):
            transformed()


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("is_flat", [False, True])
def test_a_problem_may_be_built_inside_a_compiled_function(name, is_flat):
    def loss(h):
        if is_flat:
            problem = dft.Problem.from_links(2 * h[:, 0], [[0, 1], [1, 0]], 2.0, 1.0)
        else:
            problem = dft.Problem(2 * h, 2.0, 1.0)
        beams = dft.solve(problem, **STEPS).beamformers.detach()
        return -FUNCTIONS[name](problem, beams).sum() / problem.batch_shape[0]

    torch.compiler.reset()
    (h,) = leaves(H)
    found, wanted = torch.compile(loss, backend="aot_eager")(h), loss(h)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(x, h)[0] for x in (found, wanted)))


def test_batches_of_every_length_share_one_backward_pass():
    h, gradients = normal(0, 600, 2, 2), []
    for count in (5, 1, 600):
        given, noise = leaves(h[:count], [1.0, 2.0])
        value = dft.precode(given, 2.0, noise, **STEPS).rates.sum()
        with compilations() as compiled:
            gradients.append(torch.autograd.grad(value, (given, noise))[0])
        assert count == 5 or not compiled or not ON_CPU  # A GPU has a few lengths of chunk.
    torch.testing.assert_close(gradients[2][:5], gradients[0])
    torch.testing.assert_close(gradients[1], gradients[0][:1])


def test_the_backward_pass_has_each_draws_own_random_start_and_subbands():
    def solved(h, power):
        problem = dft.Problem(h, power, 1.0, subband=2)
        return dft.solve(problem, init="random", key=3, **STEPS).wsr

    check(solved, channels(batch=(2, 3), rx=1, tx=2), [[2.0], [3.0]])


def test_a_backward_pass_that_cannot_fit_is_refused(monkeypatch):
    (h,) = leaves(H)
    value = dft.solve(dft.Problem(h, 1.0, 1.0), **STEPS).wsr.sum()
    monkeypatch.setattr(memory, "_WORTH_CHECKING", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 3000)
    with pytest.raises(dfp.InputError, match=r"the backward pass for 2 x 2 users.* needs at least"):
        value.backward()
