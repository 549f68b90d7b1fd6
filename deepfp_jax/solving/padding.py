"""Absent users that fill the cells to one of a few sizes, so that few programs serve all counts."""

from deepfp_jax.algorithms.base import Method
from deepfp_jax.errors import InputError
from deepfp_jax.problem import Problem
from deepfp_jax.solving.runtime import memory

# Up to 16, the fewest sizes that add at most half as many users again.
SIZES = (1, 3, 6, 10, 16, *range(20, 65, 4))
# Past this, padding would cost more than compiling does, and might not fit.
_MOST_BYTES = 2**28


def users_for(problem: Problem, streams: int, method: Method | None = None) -> int:
    """The users per cell of the program that serves this problem."""
    sizes = problem.solved_sizes if problem.grid else problem.sizes
    if problem.is_joint:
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
