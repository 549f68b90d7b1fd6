"""How much work the default may spend on a problem. It follows from the sizes alone."""

from typing import NamedTuple

from deepfp_jax.errors import InputError
from deepfp_jax.problem import Problem, Sizes

_NETWORK_COST = 6000  # of a layer's graph network for one stream
_MOST_WORK = 128  # of the finisher, in runs of the usual layers
_STEPS_PER_RUN = (60, 200)  # the fewest that are worth taking, and the most
_MOST_RUNS = 4
PLAIN_STEPS = 100  # of WMMSE, which make the start of the second run
LEAST_ROUNDS, _MOST_LAYERS = 2, 64  # Before a finisher, the usual layers may run twice.
_DOUBLE = 2  # The finisher runs in double precision.
PLAIN_WORK = _MOST_WORK // (2 * _DOUBLE)  # steps per usual layer, if two runs of WMMSE go on
_MOST_STEP_COST = 4e9  # for rate targets, which nothing else meets: about a second
_MOST_STREAMS = {"from_links": 1024, "a dense network": 2048}  # A step then takes minutes.


class Effort(NamedTuple):
    layers: int  # the most in one run
    runs: int  # of the finisher, each from another start
    steps: int  # in each of those

    @property
    def is_dear(self) -> bool:
        """A hand-over then takes all the work that is allowed."""
        return 0 < self.runs < _MOST_RUNS


def allowed(problem: Problem, sizes: Sizes, streams: int, links: int | None, layers: int) -> Effort:
    """`layers` are the usual ones. With no runs, the finisher costs too much for what it gains.

    The layers may go on until they have spent what the finisher's shortest run would. `sizes` are
    the padded ones, so that problems which share a program still do.
    """
    step, layer = _step_cost(problem, sizes, streams), _layer_cost(problem, sizes, streams, links)
    layers_per_step = _DOUBLE * step / layer
    steps, (fewest, most) = _MOST_WORK * layers / layers_per_step, _STEPS_PER_RUN
    layers = min(max(round(fewest * layers_per_step), LEAST_ROUNDS * layers), _MOST_LAYERS)
    runs = min(int(steps / fewest), _MOST_RUNS)
    return Effort(layers, runs, min(int(steps / runs), most) if runs else fewest)


def affords_targets(problem: Problem, streams: int) -> bool:
    return _step_cost(problem, problem.solved_sizes, streams) <= _MOST_STEP_COST


def require_size(problem: Problem, streams: int) -> None:
    """The finisher ties every stream to every other, also in a network of links."""
    cells, users, _, _ = problem.solved_sizes
    kind = "from_links" if problem.grid else "a dense network"
    if cells * users * streams > _MOST_STREAMS[kind]:
        raise InputError(
            f"min-power ties all {cells * users * streams} streams together, and {kind} "
            f"serves it for at most {_MOST_STREAMS[kind]}; split the network, or use another "
            "objective with min_rate"
        )


def _layer_cost(problem: Problem, sizes: Sizes, streams: int, links: int | None) -> float:
    """In complex multiplications, as are all costs here."""
    cells, users, rx, tx = sizes
    heard = min(links or cells, problem.channels.shape[-3] if problem.grid else cells)
    rows = heard * users * streams * problem.subcarriers  # of each station
    matrices = cells * rows * tx * (min(rows, tx) + users * streams * rx)
    return matrices + cells * users * streams * _NETWORK_COST


def _step_cost(problem: Problem, sizes: Sizes, streams: int) -> float:
    """Of the filters, of how the beams answer to the multipliers, and of Newton's system."""
    cells, users, _, tx = sizes
    count = cells * users * streams
    rows, has_limits = count * problem.subcarriers, problem.antenna_power is not None
    side = tx if has_limits or problem.is_joint else min(rows, tx)
    unknowns = 3 * count + (cells if problem.grid else problem.stations) * (
        problem.sizes.tx if has_limits else 1
    )
    return cells * side * tx * (rows + side) + count**3 * tx / 2 + unknowns**3 / 4
