"""Catches the mistakes in a user's own method that would otherwise show late or never."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from deepfp_jax.algorithms.base import Memory, Method
from deepfp_jax.core import starts
from deepfp_jax.core.updates import Beams
from deepfp_jax.errors import InputError, warn


def require_sound(method: Method) -> None:
    if not (callable(method.step) or (method.step is None and method.learned is None)):
        raise InputError(
            "a Method's first argument is its step, which a learned method takes past its "
            "layers; give a function, such as fastfp.step"
        )
    if method.start not in (known := ("random", *starts.FROM_CHANNELS)):
        raise InputError(f"Method has the start {method.start!r}; choose from {', '.join(known)}")
    try:
        hash(method)
    except TypeError as error:
        raise InputError(f"Method holds an {error}; use tuples in place of lists") from None


def require_like(result: Any, given: tuple[Beams, Memory]) -> tuple[Beams, Memory]:
    """A step must return beams and a memory like those that it was given."""
    found, wanted = jax.tree.map(lambda x: f"{jax.typeof(x).dtype}{jnp.shape(x)}", (result, given))
    trees: list[Any] = [jax.tree.structure([*x]) for x in (found or (), wanted)]
    if trees[0] != trees[1] or found[0] != wanted[0]:
        raise InputError(f"a step returned {found}; return the beams and the memory, as {wanted}")
    return result


def warn_of_overspending(beamformers: np.ndarray) -> None:
    """They are `[problem, cell, user, ...]` at a budget of 1, with or without a `bs` axis."""
    spent = (abs(beamformers) ** 2).sum((1, 2, 4, 5) if beamformers.ndim == 6 else (2, 3, 4))
    if spent.max() > 1.001:
        warn(
            f"the method sends up to {spent.max():.3g} times the budget, so its rates are too "
            "high; end its step with updates.scale_power"
        )
