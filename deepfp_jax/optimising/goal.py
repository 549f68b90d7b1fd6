"""The user's objective and constraints: traced in every call, checked, and named by their code."""

import dataclasses
import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from deepfp_jax.errors import InputError
from deepfp_jax.inputs.arrays import tracing

_KINKS = {"reduce_min", "reduce_max", "min", "max", "sort", "top_k", "clamp"}
_PAIRS = "return a list of pairs (low, high), each of which asks for low <= high"


class Point(NamedTuple):
    """What the functions of `optimise` get: one problem's answer, in your units.

    Attributes:
      rates: as `solve` gives them, without the batch axes.
      precoder: `[bs * tx, stream]`, with the users' streams in order and then the extra ones. It is
        zero where a station does not send a stream.
      power: `[bs]`, what each station sends.
      variables: your own unknowns, shaped like their start.
    """

    rates: Any
    precoder: Any
    power: Any
    variables: Any


class Values(NamedTuple):
    """The objective, and the two sides of every constraint along one axis."""

    objective: Array
    low: Array
    high: Array


@dataclasses.dataclass(frozen=True)
class Goal:
    """Equal code gives equal goals. The arrays that it captured are arguments, and not code."""

    digest: str
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)

    def __call__(self, captured: list[Array], point: Point, data: Any) -> Values:
        pairs = zip(captured, self.jaxpr.constvars, strict=True)
        constants = [x.astype(wanted.aval.dtype) for x, wanted in pairs]  # type: ignore[attr-defined]
        return Values(*jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves((point, data))))

    @property
    def has_kinks(self) -> bool:
        return not _KINKS.isdisjoint(_operations(self.jaxpr))


def traced(
    objective: Callable, subject_to: Callable | None, point: Point, data: Any
) -> tuple[Goal, list[Any]]:
    """The goal at arguments of these shapes, and the arrays that it has captured."""

    def values(point: Point, data: Any) -> Values:
        value = _real("the objective", _called("objective", objective, point, data))
        if value.size != 1:
            raise InputError(
                f"the objective has shape {value.shape}; return one number for one problem, such "
                "as point.rates.sum()"
            )
        pairs = [] if subject_to is None else _called("subject_to", subject_to, point, data)
        sides = [jnp.zeros((2, 0)), *_sides(pairs)]
        return Values(value.reshape(()), *jnp.concatenate(sides, 1))

    closed = jax.make_jaxpr(values)(point, data)
    # Single precision would be packed as a model's weights.
    captured = [np.asarray(x, float if x.dtype == np.float32 else None) for x in closed.consts]
    return Goal(_digest(Goal("", closed.jaxpr), captured, point, data), closed.jaxpr), captured


def _called(name: str, function: Any, point: Point, data: Any) -> Any:
    try:
        inspect.signature(function).bind(point, data)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {function!r}; give a function of (point, data), even if there is no data"
        ) from None
    cure = "on point and data, use jax.numpy in place of numpy, and jnp.where in place of if"
    with tracing(name, cure):
        return function(point, data)


def _real(name: str, values: Any) -> Array:
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} is of type {type(values).__name__}; give numbers") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; take abs(x) ** 2 or x.real")
    if array.dtype.kind == "b":
        raise InputError(f"{name} is a comparison, which has no gradient; give numbers")
    return array.astype(float)


def _sides(pairs: Any) -> Iterator[Array]:
    """`[2, n]` of each pair."""
    if not isinstance(pairs, list | tuple):
        pairs = [pairs]
    for number, pair in enumerate(pairs):
        if np.asarray(getattr(pair, "dtype", type(pair)) == np.bool_) or isinstance(pair, bool):
            raise InputError(f"constraint {number} is a comparison, such as a <= b; {_PAIRS}")
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"constraint {number} is not a pair; {_PAIRS}, even if there is one")
        low, high = (_real(f"a side of constraint {number}", x) for x in pair)
        try:
            yield jnp.stack(jnp.broadcast_arrays(low, high)).reshape(2, -1)
        except (TypeError, ValueError):
            raise InputError(
                f"the sides of constraint {number} have shapes {low.shape} and {high.shape}; give "
                "shapes that broadcast"
            ) from None


def _digest(goal: Goal, captured: list[Any], point: Point, data: Any) -> str:
    """Of the values and their gradient. A jaxpr's own text would leave out inner constants."""

    def with_gradient(captured: list[Array], point: Point, data: Any) -> Any:
        values, back = jax.vjp(lambda point: goal(captured, point, data), point)
        return values, back(values)

    try:
        text = jax.jit(with_gradient, keep_unused=True).lower(captured, point, data).as_text()
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"JAX cannot differentiate the objective or subject_to ({str(error).splitlines()[0]}); "
            "write them with jax.numpy, and with loops of a fixed length"
        ) from error
    return hashlib.sha256(text.encode()).hexdigest()


def _operations(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)
