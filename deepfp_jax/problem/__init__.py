"""The user's problem: its signal model and its constructors."""

import copy
import math
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from deepfp_jax.errors import InputError, require_size
from deepfp_jax.inputs import arrays, fields, link_lists, masks
from deepfp_jax.problem import checks, flat, uplink
from deepfp_jax.problem.base import ProblemArrays, Sizes, amplitude, has_channel

__all__ = ["Problem", "Sizes", "amplitude", "has_channel"]


@jax.tree_util.register_pytree_node_class
class Problem(ProblemArrays):
    """A batch of beamforming problems: downlinks, unless `from_uplink` made it.

    **Signal model.** Base station i sends `x_i = sum_j V_ij s_ij` to the users j of its cell. The
    symbols `s_ij` are independent and have unit power, and the beamformer `V_ij` has one column
    per stream. User k of cell l receives

        y_lk = sum_i H_lki x_i + n_lk,    n_lk ~ CN(0, noise_lk I).

    The user decodes its own streams jointly and treats all others as noise. With `F_lk` the
    covariance of that interference and noise, its rate in bit/s/Hz is

        R_lk = log2 det(I + V_lk^H H_lkl^H F_lk^-1 H_lkl V_lk).

    **Optimisation problem.** `solve` looks for the beamformers that

        maximise    sum_lk weights_lk R_lk
        subject to  sum_k |V_lk|_F^2 <= power_l   for every base station l.

    `solve` also takes other objectives, and bounds on the rates.

    Args:
      channels: H, `[..., cell, user, bs, rx, tx]`, linear amplitudes with path loss included.
        `channels[..., l, k, i, :, :]` leads from base station i to user k of cell l. Leading axes
        are independent problems.
      power: budget of each base station, linear: a scalar, `[cell]` or `[..., cell]`.
      noise: noise power per receive antenna, in the unit of `power`: a scalar, `[cell, user]` or
        `[..., cell, user]`.
      weights: non-negative priorities, shaped like `noise`.
      subband: the last leading axis of `channels` is frequency, and each run of this many
        subcarriers shares its beamformers. The last run may be shorter. A rate is the mean over its
        subband, `power` and `noise` stay per subcarrier, and all other leading axes count subbands.
      csi_error: `channels` is an estimate, and each entry has an independent error of this
        variance: a scalar or `[..., cell, user, bs]`. Rates count the error as noise.
      antenna_power: a limit on each antenna beside the budget, in the unit of `power`: a scalar or
        `[..., cell, tx]`.
      served_by: bool `[..., cell, user, bs]`, or True for all: the stations that send a user's
        streams jointly. `cell` then only groups the users, and may have any length; `power` and
        `antenna_power` count stations, and beamformers are `[..., cell, user, bs, tx, stream]`.

    Shapes broadcast from the right, as in NumPy: one power per problem is `power[..., None]`.
    """

    def __init__(
        self,
        channels: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        subband: int | None = None,
        csi_error: ArrayLike | None = None,
        antenna_power: ArrayLike | None = None,
        served_by: ArrayLike | None = None,
        **more: ArrayLike | None,
    ) -> None:
        fields.require_known("Problem", more, of_goal=False)
        checks.set_channels(self, channels, subband, has_own_cells=served_by is None)
        cells, users, rx, tx = self.sizes
        require_size(cells * users, self.stations, rx, tx, self.subcarriers)
        arrays.require_finite("channels", self.channels)
        if served_by is not None:
            served_by = arrays.as_mask(served_by, self.channels.shape[-5:-2], "cell, user, bs")
        checks.add(self, power=power, noise=noise, weights=weights, csi_error=csi_error)
        checks.add(self, antenna_power=antenna_power, served_by=served_by, **more)
        if served_by is not None and arrays.is_traced(served_by):
            self.form = masks.Form(math.prod(self.sizes[:2]), self.stations)
        elif served_by is not None:
            self.form = masks.form_of(np.asarray(served_by))

    @classmethod
    def from_matrix(
        cls,
        H: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        layout: str = "user tx",
        conjugate: bool | None = None,
        **conditions: Any,
    ) -> "Problem":
        """One cell, from the arguments that `precode` takes: `H` is `[..., user, tx]`.

        It also takes `subband`, `csi_error` and `antenna_power`. The arguments and results of
        `solve` have `user` in place of `cell, user`, so beamformers are `[..., user, tx, stream]`.

        Example:
          >>> import numpy as np, deepfp_jax as dfp
          >>> dfp.solve(dfp.Problem.from_matrix(np.eye(2), power=6.0, noise=1.0)).rates.round(2)
          array([2., 2.], dtype=float32)
        """
        from deepfp_jax.problem import matrix  # Layouts are not part of any compiled program.

        fields.require_known("from_matrix", conditions.keys() - {"subband"}, of_goal=False)
        given = conditions | {"power": power, "noise": noise, "weights": weights}
        problem = matrix.posed(matrix.Library(cls), H, layout, conjugate, given)[0]
        return matrix.with_flat_results(problem)

    @classmethod
    def from_users(
        cls,
        channels: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        served_by: ArrayLike,
        subband: int | None = None,
        **conditions: ArrayLike | None,
    ) -> "Problem":
        """Joint transmission for one flat list of users, `channels` `[..., user, bs, rx, tx]`.

        It also takes `csi_error` and `antenna_power`. Every argument, and those of `solve` and
        `rates` and their results, have `user` in place of `cell, user`. Nothing is padded or
        reordered: the problem holds a single cell.
        """
        fields.require_known("from_users", conditions, of_goal=False)
        links = flat.as_channels(channels, "bs")
        mask = arrays.as_mask(served_by, links.shape[-4:-2], "user, bs")
        given = flat.in_one_cell(
            power=power, noise=noise, weights=weights, served_by=mask, **conditions
        )
        problem = cls(flat.with_cell_axis(links, 4), subband=subband, **given)
        problem.is_flat = True
        return problem

    @classmethod
    def from_links(
        cls,
        channels: ArrayLike,
        stations: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        subband: int | None = None,
        **conditions: ArrayLike | None,
    ) -> "Problem":
        """A network in which each user hears a few stations. Its cost is linear in the links.

        Every argument, and those of `solve` and `rates` and their results, have `user` in place of
        `cell, user`, in the order given. Beamformers are `[..., user, tx, stream]`. Cells may
        differ in size, and each costs about as much as the largest.

        Args:
          channels: `[..., user, link, rx, tx]`.
          stations: the integers `[..., user, link]`: the station of each link, counted from 0.
            Link 0 serves the user, and -1 marks no link. A user with -1 there is not served.
          power: each station's budget, a scalar or `[..., station]`.
          noise: a scalar or `[..., user]`. Add the interference of the stations that have no link.
          weights: shaped like `noise`.
          subband: as in `Problem`.
          **conditions: `csi_error`, `[..., user, link]`, and `antenna_power`, `[..., station, tx]`.

        Example:
          >>> import numpy as np, deepfp_jax as dfp
          >>> stations = [[1, 0], [0, -1], [1, -1]]  # User 0 also hears station 0.
          >>> problem = dfp.Problem.from_links(np.ones((3, 2, 1, 4)), stations, 1.0, 1.0)
          >>> dfp.solve(problem).beamformers.shape
          (3, 4, 1)
        """
        fields.require_known("from_links", conditions, of_goal=False)
        if conditions.get("served_by") is not None:
            raise InputError(
                "from_links does not serve served_by, since link 0 alone serves each user; use "
                "Problem.from_users for joint transmission"
            )
        problem = object.__new__(cls)
        links = flat.as_channels(channels, "link")
        checks.set_channels(problem, flat.with_cell_axis(links, 4), subband, has_own_cells=False)
        given = flat.in_one_cell(power=power, noise=noise, weights=weights, **conditions)
        numbers, problem.grid = link_lists.as_stations(
            stations, links.shape[-4:-2], flat.station_count(given)
        )
        is_traced = arrays.is_traced(numbers)
        link_lists.require_size(problem.grid, links.shape, problem.subcarriers, is_traced)
        arrays.require_finite("channels", links)
        checks.require_fit(problem, "link_stations", flat.with_cell_axis(numbers, 2))
        vars(problem).update(link_stations=flat.with_cell_axis(numbers, 2), is_flat=True)
        checks.add(problem, **given)
        return problem

    @classmethod
    def from_uplink(
        cls,
        channels: ArrayLike,
        power: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike = 1.0,
        served_by: ArrayLike | None = None,
        *,
        subband: int | None = None,
        **conditions: ArrayLike | None,
    ) -> "Problem":
        """The uplink: users with budgets of their own, and stations with linear MMSE receivers.

        Station b receives `y_b = sum_k H_kb V_k s_k + n_b`. A user's stations combine their
        signals jointly, and treat all other users as noise. The arguments and results of `solve`
        have `user` in place of `cell, user`, so beamformers are `[..., user, tx, stream]`.

        Args:
          channels: `[..., user, bs, rx, tx]`, where `rx` counts a station's antennas and `tx` a
            user's.
          power: each user's budget, a scalar or `[..., user]`.
          noise: at each antenna of a station, a scalar or `[..., bs]`.
          weights: a scalar or `[..., user]`.
          served_by: bool `[..., user, bs]`, or True for all: the stations that receive a user. By
            default it is the one with the strongest channel, over the whole band.
          subband: as in `Problem`.
          **conditions: `csi_error`, `[..., user, bs]`.

        Example:
          Two users share one antenna, and the stronger one turns its power down.

          >>> import numpy as np, deepfp_jax as dfp
          >>> problem = dfp.Problem.from_uplink(np.reshape([1, 2], (2, 1, 1, 1)), 1.0, 1.0)
          >>> found = dfp.solve(problem, objective="max-min")
          >>> (abs(found.beamformers.ravel()) ** 2).round(2)
          array([1.  , 0.25], dtype=float32)
        """
        fields.require_known("from_uplink", conditions, of_goal=False)
        given = {"power": power, "noise": noise, "weights": weights, "served_by": served_by}
        uplink.pose(problem := object.__new__(cls), channels, subband, given | conditions)
        return problem

    def with_goal(self, **given: Any) -> "Problem":
        """A copy that also holds the arrays among the arguments of `solve`, such as `min_rate`."""
        fields.require_known("solve", given, of_goal=True)
        if set(map(type, given.values())) <= {type(None)}:
            return self
        problem = copy.copy(self)
        if self.uplink:
            uplink.add(problem, **given)
        else:
            checks.add(problem, **flat.in_one_cell(**given) if self.is_flat else given)
        arrays.require_floors_under_caps(problem.min_rate, problem.max_rate)
        return problem
