"""The sizes of the program that serves a problem, chosen so that few programs serve all.

Absent users fill the cells to one of a few counts. With antennas to spare, `span.py` takes their
number out of the program.
"""

import math
from typing import Literal, NamedTuple

import jax

from deepfp_jax.algorithms.base import Method
from deepfp_jax.default.selecting import is_crowded
from deepfp_jax.errors import InputError
from deepfp_jax.inputs.fields import REQUIRED
from deepfp_jax.problem import Problem
from deepfp_jax.solving.runtime import memory
from deepfp_jax.system import watching

# Up to 16, the fewest sizes that add at most half as many users again.
SIZES = (1, 3, 6, 10, 16, *range(20, 65, 4))
LONG_BATCH = 512  # It gets a program of its own sizes. A scheduler's slot is shorter.
# Past this, padding would cost more than compiling does, and might not fit.
_MOST_BYTES = 2**28
# Their answers turn with the basis of the antennas, and stay in the span of the channels.
IN_SPAN = (
    *("deepfp-plus", "duality", "wmmse", "wmmse-sc", "rwmmse"),
    *("mrt", "zf", "rzf", "rzf-local", "rzf-multicell", "zf-greedy"),
)
_IN_ANY_BASIS = {*REQUIRED, "csi_error", "min_rate", "max_rate", "power_cost"}
_MOST_ROWS = 64  # With more, finding the span takes the host longer than a closed form takes.
_MOST_ENTRIES = 2**18  # of the channels, so that the host's copies need no check of memory
_ANTENNAS_PER_ROW = 2  # With no more, the span only slows a long batch or a loop of calls.


class ProgramSizes(NamedTuple):
    users: int  # per cell
    width: int | None  # the antennas, if the program solves in the span of the channels


def length_of(problem: Problem) -> Literal["one", "short", "long"]:
    count = math.prod(problem.batch_shape)
    return "one" if count == 1 else "short" if count < LONG_BATCH else "long"


def users_for(problem: Problem, streams: int, method: Method | None = None) -> int:
    """The users per cell of the program that serves this problem, unless its batch is long."""
    sizes = problem.solved_sizes if problem.grid else problem.sizes
    if problem.is_joint or problem.uplink:
        return sizes.users
    most = next((size for size in SIZES if size >= sizes.users), sizes.users)
    links = problem.channels.shape[-3]
    needed = memory.least_bytes(sizes._replace(users=most), streams, False, links=links)
    needed *= problem.subcarriers
    if needed > _MOST_BYTES or (method and not method.pads):
        return sizes.users
    for users in range(most, sizes.users, -1):
        try:
            if method:
                method.check(sizes._replace(users=users), streams)
        except InputError:
            continue
        return users
    return sizes.users


def program_sizes(
    problem: Problem, streams: int, method: Method, may_use_span: bool
) -> tuple[ProgramSizes, ProgramSizes]:
    """Those of this batch, and those that a short batch of such problems would have."""
    cells, _, rx, tx = problem.sizes
    users = users_for(problem, streams, method)
    is_plain = problem.fields.keys() <= _IN_ANY_BASIS and problem.subcarriers == 1
    fits = may_use_span and is_plain and cells * users * rx <= min(tx, _MOST_ROWS)
    fits = fits and cells * cells * users * rx * tx <= _MOST_ENTRIES
    # A GPU would wait for the host, and patched code may treat each antenna by itself.
    fits = fits and jax.default_backend() == "cpu" and watching.is_unpatched()
    fits = fits and not is_crowded(problem, streams)
    short = ProgramSizes(users, cells * users * rx if fits else None)
    if (length := length_of(problem)) == "short" or problem.is_joint:
        return short, short
    users = problem.solved_sizes.users if length == "long" else users
    saves_time = fits and tx > _ANTENNAS_PER_ROW * cells * users * rx
    return ProgramSizes(users, cells * users * rx if saves_time else None), short
