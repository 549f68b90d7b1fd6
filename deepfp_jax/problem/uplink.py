"""The arrays of `Problem.from_uplink`.

They keep the downlink's order, receivers before senders: the stations stand in the place of one
cell's users, and the users in that of the stations. Only the users' weights and floors, and their
results, are `[..., user, 1]`: to the solver each user is a cell.
"""

from typing import Any

from deepfp_jax.errors import InputError, require_size
from deepfp_jax.inputs import arrays, fields, masks
from deepfp_jax.inputs.clustering import choose_clusters
from deepfp_jax.problem import checks, flat
from deepfp_jax.problem.base import ProblemArrays
from deepfp_jax.solution import Values


def pose(problem: ProblemArrays, channels: Any, subband: int | None, given: dict[str, Any]) -> None:
    links = flat.as_channels(channels, "bs")
    users, stations, rx, tx = links.shape[-4:]
    checks.set_channels(problem, _turned(links, 2), subband, has_own_cells=False)
    require_size(users, stations, rx, tx, problem.subcarriers)
    arrays.require_finite("channels", links)
    if (served_by := given.pop("served_by")) is None:
        band = -5 if problem.subband else ()  # A user keeps its station over the whole band.
        mask, width = choose_clusters(links, 1, shared_axes=band), 1
    else:
        mask, width = arrays.as_mask(served_by, (users, stations), "user, bs"), stations
    vars(problem).update(
        uplink=masks.uplink_form(mask, width, arrays.is_traced(mask)), is_flat=True
    )
    add(problem, received_by=mask, **given)


def add(problem: ProblemArrays, **given: Any) -> None:
    """Checks each field in the axes that the user gives, and then moves them."""
    users, stations = problem.channels.shape[-3], problem.channels.shape[-4]
    forms = {
        "power": ((users,), lambda x: x),
        "power_cost": ((users,), lambda x: x),
        "noise": ((stations,), lambda x: x[..., None, :]),
        **dict.fromkeys(("csi_error", "received_by"), ((users, stations), _turned)),
        **dict.fromkeys(("weights", "min_rate"), ((users,), lambda x: x[..., None])),
    }
    for name, values in given.items():
        if values is None and name not in fields.REQUIRED:
            continue
        if name not in forms:
            raise InputError(
                f"the uplink does not serve {name}; leave it out, or state it as a constraint of "
                "optimise"
            )
        (core, moved), values = forms[name], arrays.as_field(name, values)
        if values.ndim:
            channels = (*problem.channels.shape[:-5], users, stations, *problem.channels.shape[-2:])
            checks.require_fit_to(problem, name, values, core, channels)
            values = moved(values.reshape((1,) * (len(core) - values.ndim) + values.shape))
        setattr(problem, name, values)


def _turned(values: Values, axes: int = 0) -> Values:
    """From `[..., user, bs]` and `axes` more to `[..., 1, bs, user]` and those."""
    return flat.with_cell_axis(values.swapaxes(-2 - axes, -1 - axes), 2 + axes)
