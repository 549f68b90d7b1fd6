"""Solvers made from solvers, on stand-ins whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax import objectives
from deepfp_jax.algorithms import fastfp, wmmse
from deepfp_jax.iteration import driver, methods, starting
from deepfp_jax.iteration.combinators import best_of, then
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.solver import Task
from deepfp_jax.solving import planning
from tests.support import channels

STILL = driver.chain()  # It returns its start.
FULL = jnp.ones((1, 1, 1, 1), jnp.complex64)


@pytest.fixture
def task():
    """One link, on which beams of power p give log2(1 + p)."""
    instance = Instance(np.ones((1, 1, 1, 1, 1), np.complex64), np.ones((1, 1), np.float32))
    network = instance.network()
    return Task(network, instance.goal(objectives.lookup("sum-rate"), network), instance, Shared())


def at_powers(*powers):
    return lambda task, beams: starting.listed(*(p**0.5 * FULL for p in powers))


def scaling(factor):
    return lambda task, beams: STILL(task, factor**0.5 * beams)


def power_of(outcome):
    return pytest.approx(float(2**outcome.kept.wsr - 1), rel=1e-4)


@pytest.mark.parametrize("powers", [(0.9, 0.2, 0.1), (0.1, 0.9, 0.2), (0.2, 0.1, 0.9)])
def test_best_of_keeps_the_best_run_wherever_it_stands(task, powers):
    first, *rest = powers
    for other in (STILL, scaling(1)):  # in the first solver's loop, and side by side
        solver = best_of((STILL, at_powers(first)), (other, at_powers(*rest)))
        assert power_of(solver(task, FULL)) == 0.9


def test_best_of_drops_a_later_run_that_breaks_down(task):
    def breaking(task, beams):
        return STILL(task, beams)._replace(broken=jnp.bool_(True))

    found = best_of((STILL, at_powers(0.2)), (breaking, at_powers(0.9)))(task, FULL)
    assert (power_of(found), bool(found.broken)) == (0.2, False)


@pytest.mark.parametrize(("power", "is_short"), [(0.899, False), (0.5, True)])
def test_a_late_run_is_not_short_if_another_converged_to_its_value(task, power, is_short):
    def late(task, beams):
        return STILL(task, beams)._replace(is_short=jnp.bool_(True), converged=jnp.bool_(False))

    def converged(task, beams):
        return STILL(task, beams)._replace(converged=jnp.bool_(True))

    found = best_of((converged, at_powers(power)), (late, at_powers(0.9)))(task, FULL)
    assert (power_of(found), bool(found.is_short)) == (0.9, is_short)


def test_then_goes_on_only_where_it_is_needed_and_gains(task):
    def ending(factor, power):
        solver = then(STILL, scaling(factor), lambda task, found: found.kept.wsr < 0.5)
        return 2 ** jax.vmap(lambda p: solver(task, p**0.5 * FULL).kept.wsr)(jnp.array(power)) - 1

    np.testing.assert_allclose(ending(2, [0.1, 0.45]), [0.2, 0.45], rtol=1e-4)
    np.testing.assert_allclose(ending(0.5, [0.1, 0.45]), [0.1, 0.45], rtol=1e-4)


def test_a_chain_takes_each_part_in_turn_and_keep_best_goes_on_from_the_best(task):
    def times(factor, count):
        return driver.steps(
            lambda _, point, memory: (factor**0.5 * point.beams, memory), none, count
        )

    def none(network, point):
        return None

    loop = driver.chain(times(0.5, 2), times(3, 0), times(1.5, 1))
    assert power_of(loop(task, 0.4**0.5 * FULL)) == 0.15
    assert power_of(driver.keep_best(loop)(task, 0.4**0.5 * FULL)) == 0.6


def test_equal_arguments_give_equal_solvers_and_others_do_not():
    def made(method=wmmse.METHOD, iterations=3, starts=1):
        recipe = methods.Recipe(method, iterations, "matched", starts)
        return methods.started(recipe, methods.from_all_starts(recipe, methods.run(recipe)))

    assert len({made(), made(), made(fastfp.METHOD), made(iterations=4), made(starts=2)}) == 4


@pytest.mark.parametrize(
    ("users", "options", "parts"),
    [
        (2, {}, {"pruned"}),
        (3, {}, {"pruned", "selected"}),
        (8, {}, {"pruned", "selected", "on_served_users"}),
        (8, {"objective": "proportional-fair"}, {"pruned"}),
        (2, {"objective": "max-min", "iterations": 4}, {"pruned", "finish"}),
        (2, {"objective": "max-min"}, {"to_convergence"}),
        (3, {"iterations": 0}, set()),
    ],
)
def test_the_default_has_only_the_parts_that_its_problem_needs(users, options, parts):
    problem = dfp.Problem(channels(users=users, rx=1), 1.0, 1.0)
    solver = repr(planning.make_plan(problem, "deepfp-plus", **options).plan.solver)
    known = ("pruned", "selected", "on_served_users", "finish", "to_convergence")
    assert {part for part in known if f"{part}(" in solver} == parts
