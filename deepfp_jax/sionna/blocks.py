"""The stand-ins for Sionna's `RZFPrecodedChannel` and `RZFPrecoder`."""

import os
from typing import Any

import numpy as np
import torch
from sionna.phy import Block
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import PrecodedChannel, ResourceGrid

from deepfp_jax import objectives
from deepfp_jax.algorithms import models, registry
from deepfp_jax.errors import InputError, require_choice, require_count, warn
from deepfp_jax.inputs.arrays import as_array, require_finite
from deepfp_jax.sionna.precoding import solve_slot
from deepfp_jax.sionna.slot import KEYWORDS, Grid, Slot
from deepfp_jax.sionna.wideband import solve_wideband
from deepfp_jax.solution import Solution, Status
from deepfp_jax.torch.problem import as_numpy


class DeepFPPrecodedChannel(PrecodedChannel):
    """Sionna's `RZFPrecodedChannel`, with beamformers that are chosen for all cells together.

    `block(h, tx_power, h_hat=None, no=...)` returns the effective channel. A station's budget is
    the sum of its `tx_power`, which the block shares out anew, and a stream with zero power is not
    scheduled. A user's streams are rotated as by `separate_streams`, and keep their order and
    phase from subcarrier to subcarrier and from symbol to symbol. Nothing is differentiated through
    the beamformers.

    Args:
      resource_grid: as in Sionna. Nulled subcarriers are not solved, and send nothing.
      stream_management: as in Sionna. A user may have fewer streams than antennas.
      precision: as in Sionna. "double" also solves in double.
      device: as in Sionna. JAX solves on its own device.
      method: as in `solve`, like `objective`, `iterations`, `tol`, `starts`, `links` and
        `model`.
      subband: each run of this many effective subcarriers shares its beamformers, and so needs
        one schedule.
      per_stream: each stream counts as a user, in the objective, the floors, the caps and
        `solution`. With a fair objective, no stream is then given up for its user's others.
      wideband_rank: a user has one number of layers on all resources that it gets in a slot, as NR
        requires. The block chooses that rank and those resources, and optimises the beams for them.
      **arrays: values for every call, of those that `call` takes by name.

    Attributes:
      solution: the last call's `Solution`, with leading axes `[batch, symbol, subband]`. Symbols
        that are all alike count as one. User k of cell l is receiver `precoding_ind[l, k]`.
      precoding_matrix: the last call's, `[batch, tx, symbol, fft, tx_ant, stream]`, power included.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        precision: str | None = None,
        device: str | None = None,
        *,
        method: registry.MethodLike = registry.DEFAULT_METHOD,
        objective: str = objectives.SUM_RATE,
        subband: int | None = None,
        per_stream: bool = False,
        iterations: int | None = None,
        tol: float | None = None,
        starts: int = 1,
        model: models.ModelLike | None = None,
        links: int | None = None,
        wideband_rank: bool = False,
        **arrays: Any,
    ) -> None:
        super().__init__(resource_grid, stream_management, precision=precision, device=device)
        if subband is not None:
            require_count("subband", subband)
        if links is not None:
            require_count("links", links)
        streams = stream_management.num_streams_per_tx
        self._grid = Grid(
            stream_management.precoding_ind,
            streams,
            resource_grid.fft_size,
            np.asarray(resource_grid.effective_subcarrier_ind),
            subband,
            streams // stream_management.num_rx_per_tx if per_stream else 1,
        )
        self._options = {
            "method": registry.canonical(method)
            if isinstance(method, str)
            else registry.lookup(method),
            "objective": require_choice("objective", objective, objectives.TABLE),
            "iterations": iterations,
            "tol": tol,
            "starts": starts,
            "links": links,
            "model": models.load_model(model) if isinstance(model, str | os.PathLike) else model,
            "precision": "double" if self.precision == "double" else None,
        }
        self._arrays, self._wideband_rank = _given(arrays), wideband_rank
        self._has_warned_of_starving = False
        self.solution: Solution | None = None
        self.precoding_matrix: torch.Tensor | None = None

    def call(
        self,
        h: torch.Tensor,
        tx_power: torch.Tensor | float,
        h_hat: torch.Tensor | None = None,
        no: torch.Tensor | float | None = None,
        alpha: torch.Tensor | float | None = None,
        **arrays: Any,
    ) -> torch.Tensor:
        """The effective channel `[batch, rx, rx_ant, tx, stream, symbol, subcarrier]`.

        Args:
          h: `[batch, rx, rx_ant, tx, tx_ant, symbol, fft]`, with path loss.
          tx_power: `[batch, tx, stream, symbol, fft]`, or its first axes.
          h_hat: what the stations know of `h`, the other cells' links too. One symbol may stand
            for all.
          no: the noise power in the unit of `tx_power`, `[batch, rx, rx_ant, symbol, subcarrier]`
            or its first axes. It is needed here or in the constructor.
          alpha: RZF's regularisation, which plays no part here.
          **arrays: `weights`, `min_rate` and `max_rate`, each `[batch, rx]`; `csi_error`,
            `[batch, rx, tx]` or an estimator's `err_var`; `antenna_power`, `[batch, tx, tx_ant]`;
            `max_streams`, `[batch, tx]`. They mean what they do in `Problem` and `solve`, and
            broadcast from the right.
        """
        g = self.precode(h, tx_power, h_hat, no=no, **arrays)
        return self.compute_effective_channel(h, g)

    @torch.compiler.disable
    def precode(
        self,
        h: torch.Tensor,
        tx_power: torch.Tensor | float,
        h_hat: torch.Tensor | None = None,
        **arrays: Any,
    ) -> torch.Tensor:
        """As `call`, but returns `precoding_matrix`."""
        arrays = _given(arrays)
        if "no" in arrays and "no" in self._arrays and _differ(arrays["no"], self._arrays["no"]):
            warn(
                "the call's no replaces the constructor's, and they differ; if that argument is "
                "RZF's alpha, leave it out or pass it as alpha=..."
            )
        arrays = self._arrays | arrays | {"tx_power": _as_numpy(tx_power)}
        if "no" not in arrays:
            raise InputError(
                "the noise power is missing; pass no=..., in the unit of tx_power, to the call or "
                "to the constructor"
            )
        sizes = self._grid.sizes("h", tuple(h.shape))
        name, known = ("h", h) if h_hat is None else ("h_hat", h_hat)
        if self._grid.sizes(name, tuple(known.shape)) not in (sizes, sizes | {"symbol": 1}):
            raise InputError(f"h_hat has shape {tuple(known.shape)}; give {tuple(h.shape)}, as h")
        channels = np.asarray(as_array(name, _as_numpy(known), "fc"))
        require_finite(name, channels)
        slot = scheduled = Slot(self._grid, sizes, channels, arrays)
        if self._wideband_rank:
            slot, found = solve_wideband(scheduled, self._options)
        else:
            found, _ = solve_slot(scheduled, self._options)
        self.solution = slot.whole(found)
        self._warn_of_losses(scheduled, self.solution)
        g = torch.from_numpy(slot.precoding_matrix(np.asarray(self.solution.beamformers)))
        g = g.to(self.device, self.cdtype).expand(-1, -1, sizes["symbol"], -1, -1, -1)
        self.precoding_matrix = g
        return g

    def _warn_of_losses(self, slot: Slot, found: Solution) -> None:
        for status in map(Status, np.unique(found.status)):
            if status != Status.OK:
                warn(f"some subbands ended with {status.name}: {status.advice}")
        is_asked_to_choose = "max_streams" in slot.fields()
        if not (self._has_warned_of_starving or is_asked_to_choose) and slot.starves(found):
            self._has_warned_of_starving = True
            warn(
                "some scheduled users get nothing in this slot, since others gain more from their "
                "power; to serve all that the scheduler chose, pass objective='proportional-fair'"
            )


class DeepFPPrecoder(Block):
    """Sionna's `RZFPrecoder`, with the beamformers of `DeepFPPrecodedChannel`.

    `precoder(x, h, no)` returns the precoded resource grid. As in Sionna, a station's budget is one
    per stream, unless `tx_power` says otherwise. A stream that is worth no power is switched off,
    and its symbols are lost, so that gives a warning. `per_stream=True` with a fair objective
    serves every stream.

    Args:
      resource_grid: as in Sionna, like `stream_management`, `precision` and `device`.
      return_effective_channel: return it too, after the precoded grid.
      **settings: those of `DeepFPPrecodedChannel`.

    Attributes:
      channel: the `DeepFPPrecodedChannel` inside, which holds the last `solution`.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        return_effective_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(precision=precision, device=device)
        self._return_effective_channel = return_effective_channel
        self.channel = DeepFPPrecodedChannel(
            resource_grid, stream_management, precision, device, **settings
        )
        self._subcarriers = np.asarray(resource_grid.effective_subcarrier_ind)

    def call(
        self,
        x: torch.Tensor,
        h: torch.Tensor,
        no: torch.Tensor | float | None = None,
        alpha: torch.Tensor | float | None = None,
        tx_power: torch.Tensor | float = 1.0,
        **arrays: Any,
    ) -> torch.Tensor | tuple[torch.Tensor, torch.Tensor]:
        """`[batch, tx, tx_ant, symbol, fft]` from symbols `x`, `[batch, tx, stream, symbol, fft]`.

        The other arguments are those of `DeepFPPrecodedChannel.call`.
        """
        g = self.channel.precode(h, tx_power, no=no, **arrays)
        self._check_symbols(x, g)
        sent = torch.einsum("btofas,btsof->btaof", g, x.to(g.dtype))
        if self._return_effective_channel:
            return sent, self.channel.compute_effective_channel(h, g)
        return sent

    @torch.compiler.disable
    def _check_symbols(self, x: torch.Tensor, g: torch.Tensor) -> None:
        is_off = (g == 0).all(-2).permute(0, 1, 4, 2, 3)
        if x.shape != is_off.shape:
            raise InputError(
                f"x has shape {tuple(x.shape)}; give [batch, tx, stream, symbol, fft] = "
                f"{tuple(is_off.shape)}"
            )
        if (is_off & (x != 0))[..., self._subcarriers].any():
            warn(
                "some streams are worth no power and were switched off, so their symbols are lost; "
                "to serve them all, pass per_stream=True and objective='proportional-fair'"
            )


def _given(arrays: dict[str, Any]) -> dict[str, Any]:
    for name in arrays:
        require_choice("argument", name, KEYWORDS)
    return {name.lower(): _as_numpy(x) for name, x in arrays.items() if x is not None}


def _differ(first: Any, second: Any) -> bool:
    """Noise powers have their first axes in common. Sionna rounds those of a call."""
    first, second = (np.asarray(as_array("no", x, "iuf")).T for x in (first, second))
    try:
        return not np.allclose(first, second, rtol=1e-5, atol=0)
    except ValueError:
        return True


def _as_numpy(values: Any) -> Any:
    """Sionna turns the numbers in a list into tensors one by one."""
    if isinstance(values, list | tuple):
        return [_as_numpy(value) for value in values]
    return as_numpy("a tensor", values.detach()) if isinstance(values, torch.Tensor) else values
