"""Makes a solver from a `Method`."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from deepfp_jax.algorithms.base import Architecture, Certificate, Method
from deepfp_jax.core.updates import Beams, Network
from deepfp_jax.iteration import combinators, driver, precision, starting
from deepfp_jax.iteration.driver import Loop
from deepfp_jax.iteration.solver import Outcome, Solver, Task, by_value
from deepfp_jax.iteration.starting import Chooser
from deepfp_jax.iteration.stepping import State
from deepfp_jax.linalg.vmap_cond import anywhere
from deepfp_jax.objectives.base import under_floor
from deepfp_jax.solution import Values


class Recipe(NamedTuple):
    """A method, and how it is to run."""

    method: Method
    iterations: int
    start: str  # see `starting.named`
    starts: int = 1
    architecture: Architecture | None = None


def loop(recipe: Recipe) -> Loop:
    """The learned layers, if any, then plain steps for the iterations that remain."""
    method, count, parts = recipe.method, recipe.iterations, []
    if method.learned and recipe.architecture:
        depth = min(recipe.architecture.layers * method.learned.rounds, count)
        parts, count = [driver.layers(method.learned, recipe.architecture, depth)], count - depth
    if method.step:
        parts.append(driver.steps(method.step, method.init, count))
    return driver.keep_best(driver.chain(*parts)) if method.keeps_best else driver.chain(*parts)


@by_value
def run(recipe: Recipe) -> Solver:
    """One run, from the beams that it is given."""
    steps, method = loop(recipe), recipe.method
    if method.step is None:
        return lambda task, beams: steps(task, beams)._replace(converged=jnp.bool_(True))
    return _certified(method.certificate, steps) if method.certificate else steps


def from_all_starts(recipe: Recipe, once: Solver, *more: tuple[Solver, Chooser]) -> Solver:
    """The best of `once` from the usual start, of `more`, and of the user's further starts."""
    further = starting.further(recipe.starts - 1, recipe.start)
    return combinators.best_of((once, starting.usual), *more, (once, further))


def started(recipe: Recipe, solver: Solver) -> Solver:
    """`solver` from the recipe's start, and with the method's fallback if that is its own."""
    method = recipe.method
    if recipe.start == method.start and (rival := method.rival or method.fallback):
        solver = combinators.beating(rival, solver)
    return on_its_network(method, combinators.starting_from(recipe.start, solver))


def on_its_network(method: Method, solver: Solver) -> Solver:
    """A method that pursues the goal by itself may tie every stream to every other."""
    solver = precision.judged(method.single_max_gain, solver)
    return combinators.on_dense_network(solver) if method.certificate else solver


def _certified(certificate: Certificate, steps: Loop) -> Solver:
    """The steps see the goal, and stop on their own gap."""

    def has_converged(network: Network, tol: "Values | float", state: State) -> Array:
        return certificate.gap(network, state.point, state.memory) <= tol

    def solve(task: Task, beams: Beams) -> Outcome:
        network, goal, shared = task.network._replace(goal=task.goal), task.goal, task.shared
        shared = shared._replace(tol=driver.USUAL_TOL) if shared.tol is None else shared
        task = task._replace(network=network, shared=shared)
        found, state = replace(steps, has_converged=has_converged).ending(task, beams)
        if not (goal.objective.saves_power and steps.stages):
            return found
        point, memory = lax.stop_gradient((state.point, state.memory))
        missed = under_floor(state.kept.rates, cast(Array, goal.min_rate)).any()
        proved = lax.cond(
            anywhere(missed),
            lambda: missed & certificate.rules_out_floors(network, point, memory),
            lambda: False,
        )
        return found._replace(infeasible=proved)

    return solve
