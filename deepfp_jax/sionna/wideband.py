"""Solves a slot under NR's rule: a user has one number of layers on all resources that it gets.

The slot is first solved without the rule. That shows which rank and resources each user should
have, and the beams are then optimised for those alone.
"""

from typing import Any

import numpy as np

from deepfp_jax import objectives
from deepfp_jax.sionna import codewords
from deepfp_jax.sionna.codeword_steps import Steps
from deepfp_jax.sionna.precoding import apart, method_of, rescored, solve_slot
from deepfp_jax.sionna.slot import Slot
from deepfp_jax.solution import Solution
from deepfp_jax.solving import pipeline, planning

_ROUNDS = 2
_MOST_SOLVES = 4


def solve_wideband(slot: Slot, options: dict[str, Any]) -> tuple[Slot, Solution]:
    """The slot as it is scheduled in the end, and its solution."""
    aims_at_bits = _aims_at_bits(slot, options)
    found, losses = solve_slot(slot, options, is_start=aims_at_bits)
    if aims_at_bits:
        beamformers = _for_codewords(slot, options, np.asarray(found.beamformers), losses)
        beamformers, losses = apart(slot, beamformers, slot.ranks)
        found = found._replace(beamformers=beamformers)
    else:
        layers = _best_layers(slot, options, losses)
        for _ in range(_MOST_SOLVES):  # A method may switch off further streams.
            if (layers == _layers_on(slot, losses)).all():
                break
            slot = slot.with_layers(layers)
            found, losses = solve_slot(slot, options)
            layers = _obeying(slot, options, losses)
    places = slot.by_receiver(losses, 1).argsort(-1, kind="stable").argsort(-1)
    is_kept = slot.by_user(places < _obeying(slot, options, losses)[..., None])
    found = found._replace(beamformers=found.beamformers * is_kept[..., None, :])
    return slot, rescored(slot.problem, found)


def _aims_at_bits(slot: Slot, options: dict[str, Any]) -> bool:
    """Floors, caps and the other objectives concern each subband's rate, and so stay with that."""
    return (
        options["objective"] in (objectives.SUM_RATE, "proportional-fair")
        and not {"min_rate", "max_rate"} & slot.fields().keys()
        and method_of(options).step is not None
        and options["iterations"] != 0
        and not slot.shares_receivers
    )


def _for_codewords(
    slot: Slot, options: dict[str, Any], beamformers: np.ndarray, losses: np.ndarray
) -> np.ndarray:
    """Rounds of steps in every subband. Between them, the prices tie a user's subbands together."""
    problem, sizes = slot.problem, slot.resource_sizes
    links = planning.links_to_keep(problem, options["links"])
    whole = slot.by_receiver(losses, 1)
    layers = codewords.promising_layers(whole, sizes)
    whole = np.where(codewords.is_faint(whole), 1, whole)
    beamformers = beamformers * (slot.by_user(whole) < 1)[..., None, :]
    for done in range(_ROUNDS):
        if done == _ROUNDS - 1:
            layers = codewords.best_layers(whole, sizes, np.False_)
        prices = codewords.prices(whole, layers, sizes, options["objective"] != objectives.SUM_RATE)
        prices, ranks = (slot.by_user(x)[..., 0] for x in np.broadcast_arrays(prices, layers))
        priced = problem.with_goal(
            ranks=np.minimum(ranks, slot.ranks),
            max_streams=slot.fields().get("max_streams"),
        )
        vars(priced).update(weights=problem.weights * prices)
        beamformers, losses = pipeline.improve(
            Steps(links), method_of(options), priced, beamformers, options["precision"], links
        )
        order = losses.argsort(-1, kind="stable")
        beamformers = np.take_along_axis(beamformers, order[..., None, :], -1)
        whole = slot.by_receiver(np.sort(losses).astype(float), 1)
    return beamformers


def _best_layers(slot: Slot, options: dict[str, Any], losses: np.ndarray) -> np.ndarray:
    """A user who is owed a rate in each subband keeps them all."""
    floors = np.broadcast_to(slot.fields().get("min_rate", 0), slot.ranks.shape)
    is_owed = slot.by_receiver(floors[..., None], 0).max((1, -1))[:, None] > 0
    is_owed |= not objectives.lookup(options["objective"]).has_fixed_weights
    whole = np.sort(slot.by_receiver(losses, 1))
    return codewords.best_layers(whole, slot.resource_sizes, is_owed)


def _layers_on(slot: Slot, losses: np.ndarray) -> np.ndarray:
    return (slot.by_receiver(losses, 1) < 1).sum(-1)


def _obeying(slot: Slot, options: dict[str, Any], losses: np.ndarray) -> np.ndarray:
    """The layers that are on, or fewer for a user who breaks the rule."""
    layers = _layers_on(slot, losses)
    return np.where(codewords.has_one_rank(layers), layers, _best_layers(slot, options, losses))
