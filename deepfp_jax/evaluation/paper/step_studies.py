"""The figures on the steps of the shipped 7-cell model, and on other numbers of users."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from deepfp_jax.algorithms import deepfp_layer, fastfp, fastfp_momentum
from deepfp_jax.core import updates
from deepfp_jax.evaluation import plots, tables
from deepfp_jax.evaluation.compare import Entry
from deepfp_jax.evaluation.paper.lab import SEED, Claim, Lab, Section
from deepfp_jax.evaluation.plots import colour
from deepfp_jax.iteration.instance import Instance, Shared
from deepfp_jax.solving import planning
from deepfp_jax.solving.scaling import Batch
from deepfp_jax.sources.base import random_starts
from deepfp_jax.system.plotting import figure
from deepfp_jax.training.rollout import Rollout

_LAYERS = 8
_STEPS = range(1, _LAYERS + 1)


def surrogate(lab: Lab) -> Section:
    data = []
    with figure(lab.out / "surrogate.png", "Iteration or layer", "bit/s/Hz") as axes:
        for method in ("deepfp", "fastfp", "fastfp-momentum"):
            path = _along_path(lab, method)
            means = {name: path[name].mean(0) for name in ("surrogate", "rate")}
            axes.plot(_STEPS, means["surrogate"], "o-", c=colour(method), label=f"{method}: f_n")
            axes.plot(_STEPS, means["rate"], ":", c=colour(method), label=f"{method}: rate")
            data += _rows(method, means)
    method = (
        "f_n of (15) at each new iterate, with the lambda that the method used. It is a lower "
        f"bound only for lambda >= lambda_max. {lab.budget.samples} test problems."
    )
    return Section("The surrogate", method, data, plots=["surrogate.png"])


def step_sizes(lab: Lab) -> Section:
    path = _along_path(lab, "deepfp")
    means = {name: np.exp(path[f"log_{name}"].mean(0)) for name in ("lambda", "lambda_max")}
    with figure(lab.out / "lambda.png", "Layer", r"$\lambda$ at power = noise = 1") as axes:
        axes.semilogy(_STEPS, means["lambda"], "o-", c=colour("deepfp"), label="learned")
        axes.semilogy(_STEPS, means["lambda_max"], "o-", c=colour("fastfp"), label="eigenvalue")
    smaller = int((means["lambda"] < means["lambda_max"]).sum())
    claim = Claim(
        "The learned lambda is below lambda_max",
        smaller == _LAYERS,
        f"in {smaller} of {_LAYERS} layers",
    )
    method = (
        "Both at DeepFP's own iterates. Geometric means over users and "
        f"{lab.budget.samples} test problems, since lambda spans decades."
    )
    return Section("Learned lambda", method, _rows("deepfp", means), [], ["lambda.png"], [claim])


def fastfp_dnn(lab: Lab) -> Section:
    entries = [Entry(name, _LAYERS) for name in ("deepfp", "fastfp", "fastfp-dnn")]
    deep, exact, guessed = measured = lab.measure(entries, 4 * lab.budget.samples)
    plots.rate_against_iteration(measured, lab.out / "fastfp-dnn.png")
    data = [row for m in measured for row in _rows(m.entry.method, {"rate": m.trace[1:]})]
    claims = [
        Claim(
            f"{better} beats FastFP-DNN after {_LAYERS} iterations",
            bool(item.wsr.mean() > guessed.wsr.mean()),
            f"{tables.with_error(*tables.share(item.wsr, guessed.wsr))}% of its rate",
        )
        for better, item in (("DeepFP", deep), ("FastFP", exact))
    ]
    method = f"A network of DeepFP's cost predicts lambda_max. {len(deep.wsr)} test problems."
    return Section("FastFP-DNN", method, data, [], ["fastfp-dnn.png"], claims)


def users(lab: Lab) -> Section:
    data: list[dict[str, Any]] = []
    for count in sorted(lab.some((3, 6, 9, 12))):
        entries = [Entry("deepfp"), Entry("fastfp")]
        deep, fast = lab.measure(entries, lab.budget.samples, users=count)
        percent, error = tables.share(deep.wsr, fast.wsr)
        row = {"users": count, "percent_of_fastfp": percent, "percent_of_fastfp_se": error}
        for item in (deep, fast):
            name = item.entry.method
            row |= {name: item.wsr.mean(), f"{name}_se": tables.standard_error(item.wsr)}
        data.append(row)
    with figure(lab.out / "users.png", "Users per cell", plots.RATE) as axes:
        for name, style in (("deepfp", "o-"), ("fastfp", "x--")):
            columns = ([row[key] for row in data] for key in ("users", name, f"{name}_se"))
            axes.errorbar(*columns, fmt=style, capsize=3, c=colour(name), label=name)
    claim = Claim(
        "With fewer than six users DeepFP beats FastFP-100",
        data[0]["percent_of_fastfp"] > 100,
        f"{tables.cell(data[0], 'percent_of_fastfp')}% with {data[0]['users']} users",
    )
    method = f"The model trained for six users. {lab.budget.samples} test problems a point."
    table = [{"Users": r["users"], "% FastFP": tables.cell(r, "percent_of_fastfp")} for r in data]
    return Section("Other numbers of users", method, data, table, ["users.png"], [claim])


def _rows(method: str, series: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [
        {"method": method, "iteration": step} | {n: float(v[step - 1]) for n, v in series.items()}
        for step in _STEPS
    ]


def _along_path(lab: Lab, method: str) -> dict[str, np.ndarray]:
    """The diagnostics of `_diagnose`, each `[problem, iteration]`."""
    source, found = lab.source(), []
    for index in range(lab.budget.samples):
        problem = source.problems("test", [index])
        start = random_starts(problem, 2, SEED, "test", [index])
        plan, params, _ = planning.make_plan(problem, method, iterations=_LAYERS, init=start)
        instance = Batch(problem, start, np).scaled(np.arange(1), double=False)
        rollout = Rollout(plan.recipe, plan.objective, plan.streams)
        found.append(_diagnose(rollout, params, jax.tree.map(lambda x: x[0], instance)))
    return {name: np.stack([one[name] for one in found]) for name in found[0]}


@functools.partial(jax.jit, static_argnums=0)
def _diagnose(rollout: Rollout, params: Any, instance: Instance) -> dict[str, Array]:
    history = rollout.history(Shared(params), instance)
    network = instance.network()

    def one_step(inputs: tuple) -> dict[str, Array]:
        taken, layer = inputs
        origin = history.beams[taken]
        if rollout.recipe.method is fastfp_momentum.METHOD:
            previous = history.beams[jnp.maximum(taken - 1, 0)]
            origin = fastfp_momentum.extrapolate(origin, previous, taken)
        point = updates.receive(network, origin)
        curvature = largest = fastfp.lambda_max(network, point)[:, None]
        if rollout.recipe.architecture:
            direction = updates.ascent_direction(network, point)
            module: Any = deepfp_layer.Layer(rollout.recipe.architecture)
            curvature = 1 / module.apply({"params": layer}, origin, direction, method="step_size")
        return {
            "surrogate": updates.surrogate(network, point, history.beams[taken + 1], curvature),
            "rate": history.wsr[taken + 1],
            "log_lambda": jnp.log(curvature).mean(),
            "log_lambda_max": jnp.log(largest).mean(),
        }

    return lax.map(one_step, (jnp.arange(_LAYERS), params))
