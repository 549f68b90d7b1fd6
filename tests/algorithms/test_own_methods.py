"""A `Method` object in place of a name, and closed-form methods as starts."""

import dataclasses
import runpy
import typing

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import deepfp, fastfp, registry, wmmse
from deepfp_jax.algorithms.base import Learned, Method
from deepfp_jax.sources.options import Start
from tests.support import FIXTURES, channels, compilations, normal, slow_except

PROBLEM = dfp.Problem(channels(batch=(2,), rx=1), 9.0, 1.0)
CLOSED_FORMS = [name for name in dfp.methods() if registry.lookup(name).step is None]


def copied_step(network, point, memory):
    return fastfp.step(network, point, memory)


def test_a_method_object_solves_like_its_namesake_and_compiles_once():
    wanted = dfp.solve(PROBLEM, "fastfp", iterations=5).rates
    np.testing.assert_allclose(
        dfp.solve(PROBLEM, Method(copied_step), iterations=5).rates, wanted, 1e-4
    )
    with compilations() as compiled:
        dfp.solve(PROBLEM, Method(copied_step), iterations=5)
        dfp.solve(PROBLEM, fastfp.METHOD, iterations=5)
    assert compiled == []


def test_precode_and_jit_take_it():
    H, method = normal(0, 2, 4), Method(copied_step)
    wanted = dfp.precode(H, 9.0, 1.0, method="fastfp", iterations=5).rates
    for precode in (dfp.precode, jax.jit(dfp.precode, static_argnames=("method", "iterations"))):
        found = precode(H, 9.0, 1.0, method=method, iterations=5)
        np.testing.assert_allclose(found.rates, wanted, rtol=1e-4)


def test_two_methods_that_read_alike_never_share_a_program():
    def shrinking(factor):
        return Method(lambda network, point, memory: (factor * point.beams, memory))

    half, tenth = (dfp.solve(PROBLEM, shrinking(x), iterations=1).beamformers for x in (0.5, 0.1))
    np.testing.assert_allclose(half, 5 * tenth, rtol=1e-5)


def test_a_variant_of_a_learned_method_keeps_its_shipped_weights():
    variant = dataclasses.replace(deepfp.METHOD, start="matched")
    wanted = dfp.solve(PROBLEM, "deepfp", init="matched", iterations=2).rates
    np.testing.assert_allclose(dfp.solve(PROBLEM, variant, iterations=2).rates, wanted, rtol=1e-4)


def test_a_learned_method_needs_weights_that_fit_it():
    method = runpy.run_path(FIXTURES / "own-method" / "learned_step.py")["METHOD"]
    with pytest.raises(dfp.InputError, match=r"no trained weights yet; train it .* model="):
        dfp.solve(PROBLEM, method)
    with pytest.raises(dfp.InputError, match="trained for deepfp, do not fit the layers"):
        dfp.solve(PROBLEM, method, model="deepfp-7-cells")
    with pytest.raises(dfp.InputError, match=r"trained for learned_step\.py, not deepfp"):
        dfp.solve(PROBLEM, "deepfp", model=FIXTURES / "own-method" / "run")


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (copied_step, "give a Method"),
        ("mine.py", "import it and pass its METHOD"),
        (Method(copied_step, serves=["subband"]), "tuples in place of lists"),
        (Method(copied_step, start="mrt"), "choose from random, matched"),
        (Method(None, learned=Learned(lambda shape: None)), "give a function"),
        (Method(lambda network, point, memory: point.beams), "return the beams and the memory"),
        (Method(lambda network, point, memory: None), "return the beams and the memory"),
        (Method(lambda network, point, memory: (point.beams.real, memory)), "returned .*float32"),
        (Method(lambda network, point, memory: (point.beams, 1.0)), "the beams and the memory"),
    ],
)
def test_a_mistake_in_a_method_is_named(method, words):
    with pytest.raises(dfp.InputError, match=words):
        dfp.solve(PROBLEM, method)


def test_a_condition_that_it_does_not_claim_says_how_to_claim_it():
    with pytest.raises(dfp.InputError, match=r"your method does not serve min_rate.*serves="):
        dfp.solve(PROBLEM, Method(copied_step), min_rate=1)


@pytest.mark.parametrize("served_by", [None, True])
def test_a_step_that_overspends_cannot_win_silently(served_by):
    doubling = Method(lambda _, point, memory: (2 * point.beams, memory), serves=("served_by",))
    problem = dfp.Problem(PROBLEM.channels, [9.0, 2.0], 1.0, served_by=served_by)
    with pytest.warns(RuntimeWarning, match="4 times the budget"):
        dfp.solve(problem, doubling, iterations=1)


@pytest.mark.parametrize("name", slow_except(CLOSED_FORMS, "zf"))
@pytest.mark.filterwarnings("ignore:init has a zero beam")
def test_init_takes_the_name_of_a_closed_form_method(name):
    problem = dfp.Problem(
        channels(batch=(2,), users=4, rx=1), 100.0, 1.0
    )  # Padded, zf has too many.
    start = dfp.solve(problem, name)
    named, given = (
        dfp.solve(problem, "wmmse", init=init, iterations=3, trace=True)
        for init in (name.upper(), start.beamformers)
    )
    np.testing.assert_allclose(named.trace[:, 0], start.wsr, rtol=1e-4)
    np.testing.assert_allclose(named.rates, given.rates, atol=2e-3)


@pytest.mark.slow
def test_the_default_serves_users_whom_a_named_start_leaves_out():
    problem = dfp.Problem(channels(batch=(2,), users=3, rx=1, tx=2), 100.0, 1.0)
    assert (dfp.solve(problem, "zf-greedy").rates == 0).any()
    assert (dfp.solve(problem, init="zf-greedy", objective="proportional-fair").rates > 0.1).all()


def test_the_flag_offers_every_closed_form_method():
    assert typing.get_args(Start) == ("matched", "random", *CLOSED_FORMS)


def test_a_start_brings_its_own_limits():
    loud = dfp.Problem(PROBLEM.channels, 2e4, 1.0)
    with pytest.warns(RuntimeWarning, match="double"):
        dfp.solve(loud, "fastfp", init="zf", iterations=1, precision="single")
    for problem, init, words in [
        (dfp.Problem(channels(users=5, rx=1), 1, 1), "zf", "zf needs a transmit antenna"),
        (dfp.Problem(channels(), 1, 1, served_by=True), "zf", "does not serve served_by"),
        (PROBLEM, "fastfp", "choose from matched, random, mrt, zf, rzf"),
    ]:
        with pytest.raises(dfp.InputError, match=words):
            dfp.solve(problem, wmmse.METHOD, init=init)
