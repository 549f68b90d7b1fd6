"""Every iterate of one run of a method, which losses are made of."""

from typing import NamedTuple

import jax.numpy as jnp

from deepfp_jax import linalg
from deepfp_jax.algorithms.base import History
from deepfp_jax.core import updates
from deepfp_jax.iteration import methods, starting
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.iteration.solver import Task
from deepfp_jax.iteration.stepping import State
from deepfp_jax.objectives.base import Objective, merit
from deepfp_jax.solution import Values


class Rollout(NamedTuple):
    recipe: Recipe
    objective: Objective
    streams: int

    @linalg.full_precision
    def history(
        self, shared: Shared, instance: Instance, attempt: "Values | None" = None
    ) -> History:
        """Streams are rows. An `attempt` above 0 favours some users. XLA drops what is not used."""
        network = instance.network()
        task = Task(network, instance.goal(self.objective, network), instance, shared)

        def iterate(state: State) -> History:
            rates = updates.user_rates(network, state.point)
            return History(state.wsr, state.point.beams, merit(task.goal, rates), rates)

        beams = starting.named(self.recipe.start, task, self.streams, attempt)
        if attempt is not None:
            beams = jnp.where(attempt > 0, starting.favouring(task, beams, attempt), beams)
        return methods.loop(self.recipe).recorded(task, beams, iterate)[1]
