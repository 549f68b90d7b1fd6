"""`design`: gradient steps on whatever shapes the problem, with a solve in each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from deepfp_jax.errors import InputError, require_count, warn
from deepfp_jax.gradients import envelope
from deepfp_jax.inputs.arrays import (
    as_array,
    as_field,
    as_unknowns,
    is_traced,
    require_finite,
    tracing,
)
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Problem
from deepfp_jax.solution import Solution
from deepfp_jax.solving import draws, pipeline
from deepfp_jax.solving.api import prepare_optimum
from deepfp_jax.system import terminal


class Design(NamedTuple):
    parameters: Any
    solution: Solution
    trace: np.ndarray


def design(
    make_problem: Callable[[Any], Problem],
    start: Any,
    steps: int = 100,
    optimiser: optax.GradientTransformation | None = None,
    *,
    project: Callable[[Any], Any] | None = None,
    **solve_options: Any,
) -> Design:
    """Improves parameters that shape the problem, such as a surface's phases or an analog precoder.

    Each step solves `make_problem(parameters)`, and follows the gradient of the sum of `optimum`
    over the batch: upwards, or downwards under "min-power". A parameter may belong to one draw, or
    be shared by all. Long runs show their progress.

    Args:
      make_problem: from the parameters to a `Problem`, written with `jax.numpy`.
      start: the first parameters: a real array, or any pytree of them.
      steps: the number of updates.
      optimiser: one of optax. The default suits phases in radians: Adam, with a rate that falls
        from 0.3 to zero. Under "min-power" it falls from 0.6, and Adam forgets quickly.
      project: from any parameters to allowed ones, in NumPy or JAX. It gets the start, and the
        result of every step.
      **solve_options: those of `solve`.

    Returns:
      A named tuple. `parameters` are those of the best step, as NumPy arrays, and `solution` is
      theirs. `trace` is the sum of `optimum` at the start and after each step, `[steps + 1]`. With
      floors, the best step is among those that meet them in the most problems.

    Raises:
      InputError: if JAX cannot trace `make_problem`, or the parameters are complex, or a problem or
        a gradient is not finite.
    """
    require_count("steps", steps, least=0)
    if pipeline.is_transformed(start):
        raise InputError("design runs its own loop; call it outside jit, vmap and grad")
    if not isinstance(optimiser, optax.GradientTransformation | None):
        raise InputError(f"optimiser is {optimiser!r}; give one of optax, such as optax.adam(0.1)")
    parameters = _projected(project, _as_parameters(start))
    shaped = _Shaped(make_problem, parameters, lambda sign: optimiser or _adam(steps, sign))
    state, trace = None, []
    best: Any = None
    with terminal.progress("Designing") as advance:
        for step in range(steps + 1):
            found, sign = _optimum(shaped, parameters, step, solve_options)
            trace.append(found.value.sum(dtype=float))
            rank = (-np.isin(found.solution.status, envelope.UNMET).sum(), sign * trace[-1])
            if best is None or rank > best[0]:
                best = rank, parameters, found.solution
            if step < steps:
                parameters, state = shaped.improved(parameters, state, found.slopes, sign, step)
                parameters = _projected(project, parameters)
            advance(step, steps, f"at {trace[-1] / found.value.size:.4g}")
    _, parameters, solution = best
    envelope.warn_of_doubts(np.asarray(solution.status))
    if steps and shaped.unmoved:
        warn(
            f"the gradient in {', '.join(shaped.unmoved)} was zero at every step. Look in "
            "make_problem for round, sign, argmax or a comparison; x + "
            "jax.lax.stop_gradient(jnp.round(x) - x) rounds and keeps a gradient. Otherwise, try "
            "another start"
        )
    return Design(jax.tree.map(np.array, parameters), solution, np.array(trace))


def _adam(steps: int, sign: int) -> optax.GradientTransformation:
    """Out of a fade, a power's slope falls by orders of magnitude. A long memory would stall."""
    rate, *decays = (0.3, 0.9, 0.999) if sign > 0 else (0.6, 0.6, 0.6)
    return optax.adam(optax.cosine_decay_schedule(rate, steps + 1), *decays, eps=1e-20)


@full_precision
def _optimum(
    shaped: "_Shaped", parameters: Any, step: int, options: dict[str, Any]
) -> tuple[envelope.Optimum, int]:
    call = prepare_optimum(shaped.problem(parameters, step), **options)
    return envelope.find(call, shaped.names), -1 if call.plan.objective.saves_power else 1


def _as_parameters(start: Any) -> Any:
    if not jax.tree.leaves(start):
        raise InputError("start holds no array; give the first parameters")
    return jax.tree.map(lambda x: jnp.asarray(as_unknowns("start", x, "make_problem")), start)


def _projected(project: Callable | None, parameters: Any) -> Any:
    if project is None:
        return parameters
    if not callable(project):
        raise InputError(f"project is {project!r}; give a function of the parameters")

    def checked(before: jax.Array, values: Any) -> jax.Array:
        values = as_array("what project returned", values)
        if values.shape != before.shape or np.iscomplexobj(values):
            raise InputError(
                f"project turned parameters of shape {before.shape} into {values.dtype} of shape "
                f"{values.shape}; return real arrays of the same shapes"
            )
        require_finite("what project returned", values)
        return jnp.asarray(values, before.dtype)

    projected = project(parameters)
    if _named(projected).keys() != _named(parameters).keys():
        raise InputError(
            f"project returned {type(projected).__name__}; return the parameters, in the same "
            "structure as start"
        )
    return jax.tree.map(checked, parameters, projected)


def _named(parameters: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(parameters)
    return {f"start{jax.tree_util.keystr(path)}": x for path, x in leaves}


class _Shaped:
    """The user's function and optimiser, compiled.

    Attributes:
      names: the problem's arrays that JAX computes.
      unmoved: the parameters whose gradient has been zero so far.
    """

    def __init__(
        self, make_problem: Callable, parameters: Any, optimiser_for: Callable[[int], Any]
    ) -> None:
        def arrays(parameters: Any) -> dict[str, Any]:
            problem = make_problem(parameters)
            if not isinstance(problem, Problem):
                raise InputError(
                    f"make_problem returned a {type(problem).__name__}; return "
                    "deepfp_jax.Problem(channels, power, noise)"
                )
            given = {"channels": problem.channels} | problem.fields
            moving = {name: 1.0 * x for name, x in given.items() if is_traced(x)}
            self._fixed = draws.with_arrays(problem, dict.fromkeys(moving))
            return moving

        def update(parameters: Any, state: Any, slopes: dict, sign: int) -> tuple:
            given, back = jax.vjp(lambda x: _among(self.names, arrays(x)), parameters)
            downhill = jnp.asarray(-sign)
            (descent,) = back(
                {
                    name: envelope.pulled_back(slopes[name], downhill, x.shape, None).astype(
                        x.dtype
                    )
                    for name, x in given.items()
                }
            )
            changes, state = optimiser_for(sign).update(descent, state, parameters)
            return optax.apply_updates(parameters, changes), state, descent

        self._optimiser_for = optimiser_for
        self._arrays, self._update = jax.jit(arrays), jax.jit(update, static_argnums=3)
        cure = "on the parameters, use jax.numpy in place of numpy, and jnp.where in place of if"
        with tracing("make_problem", cure):
            moving = self._arrays(parameters)
        self.unmoved = list(_named(parameters))
        self.names = [name for name in envelope.CONTINUOUS if name in moving]
        if not self.names:
            raise InputError(
                "the problem does not depend on the parameters; use them in make_problem"
            )

    def problem(self, parameters: Any, step: int) -> Problem:
        """It checks the arrays that `Problem` could not, since they were traced."""
        arrays = {name: np.asarray(x) for name, x in self._arrays(parameters).items()}
        try:
            for name, values in arrays.items():
                require_finite(name, values)
                if name in envelope.CONTINUOUS[1:]:
                    as_field(name, values)
        except InputError as error:
            raise InputError(f"at step {step}, make_problem's {error}") from None
        return draws.with_arrays(self._fixed, arrays)

    def improved(self, parameters: Any, state: Any, slopes: dict, sign: int, step: int) -> tuple:
        state = state if step else self._optimiser_for(sign).init(parameters)
        parameters, state, descent = self._update(parameters, state, slopes, sign)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(descent)):
            raise InputError(
                f"the gradient is not finite at step {step}; look in make_problem for a root, a "
                "norm or an angle at zero, or a QR or SVD of a matrix without full rank"
            )
        self.unmoved = [n for n, x in _named(descent).items() if n in self.unmoved and not x.any()]
        return parameters, state


def _among(names: list[str], arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: arrays[name] for name in names}
