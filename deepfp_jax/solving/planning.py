"""Step 2: the method, its model, its start and its iterations, chosen for the problem."""

from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from deepfp_jax import conditions, objectives
from deepfp_jax.algorithms import models, registry
from deepfp_jax.algorithms.base import Architecture, Method, Params
from deepfp_jax.algorithms.fastfp import BOUNDS
from deepfp_jax.algorithms.registry import MethodLike
from deepfp_jax.default import effort, strategy, uplink
from deepfp_jax.default.finishing import is_convex
from deepfp_jax.default.stopping import Tolerances
from deepfp_jax.errors import InputError, require_choice, require_count
from deepfp_jax.inputs import fields
from deepfp_jax.iteration import combinators, methods
from deepfp_jax.iteration.methods import Recipe
from deepfp_jax.objectives.base import Objective
from deepfp_jax.problem import Problem, Sizes
from deepfp_jax.problem.beamformers import as_beamformers
from deepfp_jax.solution import Values
from deepfp_jax.solving import checking, padding
from deepfp_jax.solving.plan import Plan

_DEFAULT_ITERATIONS = 100
_ITERATION_CAP_WITH_TOL = 1000
_MOST_ITERATIONS = 2**31 - 1
# A trace this short costs nothing, so one program serves calls with and without it.
_ALWAYS_TRACED = 1000
_MOST_STARTS = 10**6
_KEPT_PLANS = 256
_SIMPLE = {type(None), bool, int, str, Tolerances}


class Planned(NamedTuple):
    plan: Plan
    params: Params | None
    given: "Values | None"  # the beamformers to start from


_kept: dict[tuple, Planned] = {}


def kept_plan(problem: Problem, named: MethodLike, options: dict[str, Any]) -> Planned:
    """`make_plan`, but only once for what follows from shapes and simple options alone.

    The package's code must be unpatched.
    """
    values = (named, *options.values())
    kinds = tuple(map(type, values))
    given = problem.fields
    reads_values = "min_rate" in given or "max_streams" in given
    if reads_values or options.get("model") is not None or not _SIMPLE.issuperset(kinds):
        return make_plan(problem, named, **options)
    form = (problem.channels.shape[-5:], problem.subcarriers, problem.form, problem.grid)
    tables = (*registry.TABLE.values(), *objectives.TABLE.values())
    key = (
        *form,
        problem.uplink,
        padding.length_of(problem),
        *given,
        *options,
        values,
        kinds,
        tables,
    )
    if (planned := _kept.get(key)) is None:
        planned = make_plan(problem, named, **options)
        if len(_kept) >= _KEPT_PLANS:
            _kept.clear()
        if all(module.startswith("deepfp_jax.") for module in planned.plan.modules):
            _kept[key] = planned
    return planned


def choose_streams(streams: int | None, sizes: Sizes) -> int:
    if streams is None:
        return min(2, sizes.rx, sizes.tx)
    require_count("streams", streams)
    if streams > min(sizes.rx, sizes.tx):
        raise InputError(
            f"{streams} streams do not fit {sizes.rx} receive and {sizes.tx} transmit antennas; "
            f"ask for at most {min(sizes.rx, sizes.tx)}"
        )
    return int(streams)


def default_iterations(
    method: Method,
    architecture: Architecture | None,
    has_tol: bool,
    problem: Problem,
    goal: Objective,
) -> int:
    if method.step is None:
        return 0
    if has_tol:
        return _ITERATION_CAP_WITH_TOL
    if certificate := method.certificate:
        # An uplink's receivers move between steps, so its rate targets take more of them.
        has_targets = problem.uplink and (goal.equalises or problem.min_rate is not None)
        is_long = is_convex(problem, goal) or has_targets
        return (is_long and certificate.if_convex) or certificate.iterations
    if method.learned and architecture:
        # The stations' prices need as many layers again to settle.
        return architecture.layers * (1 + problem.is_joint) + method.learned.final_steps
    return _DEFAULT_ITERATIONS


def make_plan(
    problem: Problem,
    named: MethodLike,
    *,
    streams: int | None = None,
    iterations: int | None = None,
    has_tol: bool = False,
    init: ArrayLike | None = None,
    model: models.ModelLike | None = None,
    bound: str | None = None,
    trace: bool = False,
    objective: str = objectives.SUM_RATE,
    starts: int = 1,
    links: int | None = None,
    tolerances: Tolerances | None = None,
) -> Planned:
    """With `tolerances`, the default decides on its work, unless an argument fixes that."""
    name = registry.canonical(named)
    method = registry.lookup(named) if bound is None else _bounded_fastfp(name, bound)
    asked = _conditions(problem, objective, links)
    registry.require_served(named, asked)
    instead_of_layers = method.for_targets if problem.uplink and method.learned else None
    if instead_of_layers:
        if model is not None:
            raise InputError("no model serves the uplink; leave model out")
        named = name = uplink.first_method(method, objectives.lookup(objective), iterations)
        method = registry.lookup(name)
    links = links_to_keep(problem, links)
    require_count("starts", starts)
    if starts > _MOST_STARTS:
        raise InputError(f"{starts:,} starts would never end; give at most {_MOST_STARTS:,}")
    start, given, closed_form = None, None, None
    if isinstance(init, str):
        if (start := init.strip().lower()) not in registry.PLAIN_STARTS:
            start = (closed_form := registry.start_of(init, problem.is_joint)).start
            registry.require_served(closed_form, [conditions.UPLINK] if problem.uplink else [])
    elif init is not None:
        start, given = "given", as_beamformers("init", init, problem)[0]
        if streams not in (None, given.shape[-1]):
            raise InputError(f"init has {given.shape[-1]} streams, not {streams}; drop `streams`")
        streams = given.shape[-1]
    streams = choose_streams(streams, problem.solved_sizes)
    method.check(problem.solved_sizes, streams)

    goal, has_model = objectives.lookup(objective), model is not None
    if goal.saves_power:
        checking.require_floors(problem, objective)
        effort.require_size(problem, streams)
    if not goal.has_fixed_weights:  # Every user is then served.
        checking.require_a_stream_for_all(problem, objective)
    finisher = strategy.finisher(method, problem, goal, streams, has_model)
    if finisher and strategy.skips_layers(problem, goal, iterations, has_model):
        named = name = finisher
        method = _finisher(finisher, problem, goal, streams).method
        start, given, starts, links, finisher = None, None, 1, None, None

    is_free = iterations is None and not (has_tol or trace or has_model or goal.saves_power)
    tolerances = tolerances if is_free and name == registry.DEFAULT_METHOD else None

    architecture, params = None, None
    if method.learned or model is not None:
        model = models.choose(named, model, problem.solved_sizes, streams)
        architecture, params = model.architecture, model.params
        method = method.with_features(architecture.features)
        if refused := [condition for condition in asked if condition not in method.serves]:
            raise InputError(
                f"this {name} model is of an older design, which does not serve "
                f"{' or '.join(refused)}; use the shipped model, or train a new one"
            )
    if iterations is not None:
        require_count("iterations", iterations, least=0)
    if method.step is None:
        start, given, iterations, starts = None, None, 0, 1
    elif iterations is None:
        iterations = default_iterations(method, architecture, has_tol, problem, goal)
    elif iterations > _MOST_ITERATIONS and not has_tol:
        raise InputError(f"{iterations:,} iterations would never end; give fewer, or a tol")
    iterations = min(int(iterations), _MOST_ITERATIONS)
    if given is not None and iterations and not (method.selects or instead_of_layers):
        checking.warn_of_users_without_a_beam(problem, given, name)

    if start and closed_form:
        closed_form.check(problem.solved_sizes, streams)
        method = _beginning_with(method, closed_form)
    recipe = Recipe(method, iterations, start or method.start, int(starts), architecture)
    starts_in_span = starts == 1 and recipe.start not in ("given", "random")
    may_use_span = name in padding.IN_SPAN and starts_in_span
    (users, width), short = padding.program_sizes(problem, streams, method, may_use_span)
    passes: list[strategy.Pass] = []
    if tolerances and (finisher := method.for_targets):
        second = _finisher(finisher, problem, goal, streams)
        sizes = problem.solved_sizes  # The work must not depend on the length of the batch.
        if not problem.is_joint:
            sizes = sizes._replace(users=short.users, tx=short.width or sizes.tx)
        allowed = effort.allowed(problem, sizes, streams, links, iterations)
        solver, passes = strategy.adaptive(
            recipe, second, problem, goal, streams, links, tolerances, allowed
        )
    elif instead_of_layers:
        finisher = None if name == instead_of_layers else instead_of_layers
        last = _finisher(finisher, problem, goal, streams) if finisher else None
        solver = uplink.solver(recipe, last, problem.stations)
    elif iterations and (method.selects or finisher):
        last = _finisher(finisher, problem, goal, streams) if finisher else None
        solver = strategy.fixed(recipe, last, problem, goal, streams)
    else:
        solver = methods.started(recipe, methods.from_all_starts(recipe, methods.run(recipe)))
    must_converge = iterations and method.certificate and is_convex(problem, goal)
    names = (name, *([x.name for x in passes] or filter(None, [finisher])))
    plan = Plan(
        solver=combinators.to_convergence(solver) if must_converge else solver,
        recipe=recipe,
        objective=goal,
        streams=streams,
        links=links,
        traces=bool(trace) or (iterations <= _ALWAYS_TRACED and links is None and not tolerances),
        modules=(objectives.TABLE[objective], *(registry.TABLE.get(n, n) for n in names)),
        names=names,
        users=users,
        width=width,
        adapts=bool(tolerances),
    )
    further = None
    for _, recipe, solver, links in reversed(passes):
        further = plan._replace(solver=solver, recipe=recipe, links=links, further=further)
    return Planned(plan._replace(further=further), params, given)


def links_to_keep(problem: Problem, links: int | None) -> int | None:
    """None if that is all of them."""
    if links is None:
        return None
    require_count("links", links)
    if problem.uplink:
        raise InputError("the uplink does not serve links; leave it out")
    if problem.is_joint:
        raise InputError(
            "links does not serve joint transmission; leave it out, or make the clusters of "
            "served_by smaller"
        )
    return int(links) if links < problem.channels.shape[-3] else None


def _finisher(name: str, problem: Problem, goal: Objective, streams: int) -> Recipe:
    method = registry.lookup(name)
    method.check(problem.solved_sizes, streams)
    return Recipe(method, default_iterations(method, None, False, problem, goal), method.start)


def _conditions(problem: Problem, objective: str, links: int | None) -> list[str]:
    """The names that a method must serve."""
    given = [
        name for name in problem.fields if name not in (*fields.REQUIRED, *fields.OF_CONSTRUCTORS)
    ]
    chosen = {"subband": problem.subcarriers > 1, "objective": objective != objectives.SUM_RATE}
    chosen[conditions.POWER] = objectives.lookup(objective).saves_power
    chosen[conditions.LINKS] = links is not None or problem.grid is not None
    chosen[conditions.UPLINK] = problem.uplink is not None
    return [name for name in chosen if chosen[name]] + given


def _beginning_with(method: Method, closed_form: Method) -> Method:
    """The method within the limits of its start. Padding could take that past its size limit."""
    most = min(method.single_max_gain, closed_form.single_max_gain)
    pads = method.pads and closed_form.pads and closed_form.check is Method.check
    return replace(method, single_max_gain=most, pads=pads)


def _bounded_fastfp(name: str, bound: str) -> Method:
    if name != "fastfp":
        raise InputError(f"bound is an option of fastfp, not of {name}; leave it out")
    return BOUNDS[require_choice("bound", bound, BOUNDS)]
