"""Which of a user's resources and streams its one codeword should use."""

import torch
from sionna.phy import Block
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index
from sionna.sys import EESM, PHYAbstraction

from deepfp_jax.errors import InputError, require_count

_DOWNLINK = 1  # Sionna's `mcs_category`
_MOST_LAYERS = 4  # of one codeword in NR
_SEARCHED_DB, _HALVINGS = (-20.0, 40.0), 14
_FALLBACK_SHARE = 0.5


class StreamSelector(Block):
    """Leaves out the weak streams and subcarriers that would cost a codeword more than they carry.

    A rate adds up over resources, but one codeword has one modulation and code, which its weakest
    resources decide. For each user this block finds the number of strongest resources, and the MCS,
    that carry the most bits by Sionna's EESM. As in Sionna's link adaptation, an MCS must meet the
    error target for the whole transport block. It serves any precoder.

    Args:
      phy_abstraction: gives the SINR that each downlink MCS needs.
      mcs_table_index: as in Sionna; 2 goes up to 256-QAM.
      bler_target: as in Sionna's link adaptation.
      wideband_rank: as NR requires, a user has the same number of streams, at most 4, on all
        resources that it keeps, and a subcarrier is kept or dropped in all symbols together.
      elements_per_entry: the resource elements that one entry of `sinr` stands for, such as 144
        for a resource block of 12 symbols. The size of the transport block follows from it.
    """

    def __init__(
        self,
        phy_abstraction: PHYAbstraction,
        mcs_table_index: int = 2,
        bler_target: float = 0.1,
        *,
        wideband_rank: bool = False,
        elements_per_entry: int = 1,
    ) -> None:
        super().__init__(precision=phy_abstraction.precision, device=phy_abstraction.device)
        betas = EESM().beta_table["index"].get(mcs_table_index)
        if betas is None or not 0 < bler_target < 1:
            raise InputError(
                f"mcs_table_index is {mcs_table_index} and bler_target {bler_target}; give a table "
                "that Sionna's EESM covers, 1 or 2, and a target between 0 and 1"
            )
        require_count("elements_per_entry", elements_per_entry)
        self._phy, self._table, self._target = phy_abstraction, mcs_table_index, bler_target
        self._mcs = torch.arange(len(betas), device=self.device)[:, None]
        self._order, self._code_rate = decode_mcs_index(
            self._mcs, mcs_table_index, False, device=self.device
        )
        self._betas = torch.tensor(betas, dtype=self.dtype, device=self.device)[:, None]
        self._wideband_rank, self._elements_per_entry = wideband_rank, elements_per_entry
        self._needs = self._betas[:, :0]  # [MCS, entries - 1]: the least effective SINR

    def call(
        self, sinr: torch.Tensor, offset_db: torch.Tensor | float = 0.0
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """What to send on, shaped like `sinr`, and its effective SINR `[batch, rx]`.

        A user that no MCS reaches keeps the resources within 3 dB of its best, since the prediction
        or the margin may be too cautious.

        Args:
          sinr: as predicted, `[batch, symbol, subcarrier, rx, stream]`.
          offset_db: the margin of outer-loop link adaptation, `[batch, rx]`.
        """
        by_user = sinr.movedim(-2, -4)
        margin = 10 ** (torch.as_tensor(offset_db, device=self.device)[..., None, None] / 10)
        if (entries := by_user.shape[-3:].numel()) > self._needs.shape[-1]:
            self._needs = self._thresholds(entries)
        if self._wideband_rank:
            resources = by_user.transpose(-3, -2)
        else:  # Every stream of every resource element is a resource of rank 1.
            resources = by_user.reshape(*by_user.shape[:-3], -1, 1, 1)
        falling, order = resources.sort(descending=True, stable=True)
        ranks = range(1, min(resources.shape[-1], _MOST_LAYERS) + 1)
        by_rank = [self._best(falling[..., :rank], margin) for rank in ranks]
        bits, is_kept, effective = (torch.stack(x, -1) for x in zip(*by_rank, strict=True))
        best = bits.argmax(-1, keepdim=True)
        is_used = is_kept.take_along_dim(best[..., None], -1)[..., None] & (resources > 0)
        is_used &= order.argsort() <= best[..., None, None]
        is_used = is_used.transpose(-3, -2).reshape(by_user.shape)
        return is_used.movedim(-4, -2), effective.gather(-1, best)[..., 0]

    def _best(self, sinr: torch.Tensor, margin: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """For falling layers `[..., resource, symbol, layer]`: bits, what to keep, and its SINR."""
        has_data = sinr[..., :1] > 0  # Pilots and the scheduler may leave holes.
        sizes = sinr.shape[-1] * has_data.sum((-2, -1))
        sinr = sinr.where(has_data, torch.inf).flatten(-2)
        least = sinr.amin(-1).where(sizes > 0, 0)
        weakest, order = least[..., None, :].sort(descending=True)
        sinr = sinr[..., None, :, :].take_along_dim(order[..., None], -2)
        counts = sizes[..., None, :].take_along_dim(order, -1).cumsum(-1)
        terms = (-sinr / self._betas[..., None]).logsumexp(-1).logcumsumexp(-1)
        effective = (self._betas * (counts.to(sinr.dtype).log() - terms)).where(weakest > 0, 0)
        ends_a_tie = weakest > torch.nn.functional.pad(weakest[..., 1:], (0, 1))
        decodes = (effective >= margin * self._needs[self._mcs, counts - 1]) & ends_a_tie
        carried = decodes * self._order * self._code_rate * counts
        most, best = carried.flatten(-2).max(-1, keepdim=True)
        near_best = (weakest >= _FALLBACK_SHARE * weakest[..., :1]).sum(-1)
        best = best.where(most > 0, near_best - 1)
        last = weakest[..., 0, :].gather(-1, best % least.shape[-1])
        is_kept = (least >= last) & (least > 0)
        return most[..., 0], is_kept, effective.flatten(-2).gather(-1, best)[..., 0]

    @torch.compiler.disable
    def _thresholds(self, entries: int) -> torch.Tensor:
        """By bisection, for transport blocks on up to this many entries."""
        elements = self._elements_per_entry * torch.arange(1, entries + 1, device=self.device)
        mcs, order, code_rate, elements = torch.broadcast_tensors(
            self._mcs, self._order, self._code_rate, elements
        )
        _, block_bits, blocks, *_ = calculate_tb_size(
            order,
            code_rate,
            num_coded_bits=order * elements,
            return_cw_length=False,
            device=self.device,
        )
        low, high = (torch.full_like(code_rate, db, dtype=self.dtype) for db in _SEARCHED_DB)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            bler = self._phy.get_bler(mcs, self._table, _DOWNLINK, block_bits, 10 ** (middle / 10))
            arrives = (1 - bler.clamp(max=1)) ** blocks >= 1 - self._target
            low, high = low.where(arrives, middle), middle.where(arrives, high)
        return (10 ** (high / 10)).where(high < _SEARCHED_DB[1], torch.inf)
