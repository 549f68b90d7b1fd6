"""Which of a user's resources and streams its one codeword should use."""

import torch
from sionna.phy import Block
from sionna.phy.nr.utils import decode_mcs_index
from sionna.sys import EESM, PHYAbstraction

from deepfp_jax.errors import InputError

_DOWNLINK = 1  # Sionna's `mcs_category`
_CODE_BLOCK_BITS = 4000  # The thresholds hardly depend on it.
_FALLBACK_SHARE = 0.5


class StreamSelector(Block):
    """Leaves out the weak streams and subcarriers that would cost a codeword more than they carry.

    A rate adds up over resources, but one codeword has one modulation and code, which its weakest
    resources decide. For each user this block finds the number of strongest resources, and the MCS,
    that carry the most bits by Sionna's EESM. It serves any precoder.

    Args:
      phy_abstraction: gives the SINR that each downlink MCS needs.
      mcs_table_index: as in Sionna; 2 goes up to 256-QAM.
      bler_target: as in Sionna's link adaptation.
      wideband_rank: a user has the same number of streams on all resources that it keeps, as NR
        requires.
    """

    def __init__(
        self,
        phy_abstraction: PHYAbstraction,
        mcs_table_index: int = 2,
        bler_target: float = 0.1,
        *,
        wideband_rank: bool = False,
    ) -> None:
        super().__init__(precision=phy_abstraction.precision, device=phy_abstraction.device)
        betas = EESM().beta_table["index"].get(mcs_table_index)
        if betas is None or not 0 < bler_target < 1:
            raise InputError(
                f"mcs_table_index is {mcs_table_index} and bler_target {bler_target}; give a table "
                "that Sionna's EESM covers, 1 or 2, and a target between 0 and 1"
            )
        mcs = torch.arange(len(betas), device=self.device)
        snr = torch.logspace(-1.5, 3, 451, dtype=self.dtype, device=self.device)
        mcs_by_snr, snr_by_mcs = torch.broadcast_tensors(mcs[:, None], snr)
        bler = phy_abstraction.get_bler(
            mcs_by_snr, mcs_table_index, _DOWNLINK, _CODE_BLOCK_BITS, snr_by_mcs
        )
        order, code_rate = decode_mcs_index(mcs, mcs_table_index, False, device=self.device)
        self._needs = snr_by_mcs.where(bler <= bler_target, torch.inf).amin(-1, keepdim=True)
        self._bits = (order * code_rate)[:, None]
        self._betas = torch.tensor(betas, dtype=self.dtype, device=self.device)[:, None]
        self._wideband_rank = wideband_rank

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
        # Without the rank rule, every stream of every resource element is a resource of rank 1.
        streams = sinr.shape[-1] if self._wideband_rank else 1
        resources = by_user.reshape(*by_user.shape[:-3], -1, streams)
        falling, order = resources.sort(descending=True, stable=True)
        by_rank = [self._best(falling[..., :rank], margin) for rank in range(1, streams + 1)]
        bits, is_kept, effective = (torch.stack(x, -1) for x in zip(*by_rank, strict=True))
        best = bits.argmax(-1, keepdim=True)
        is_used = is_kept.take_along_dim(best[..., None], -1) & (order.argsort() <= best[..., None])
        return is_used.reshape(by_user.shape).movedim(-4, -2), effective.gather(-1, best)[..., 0]

    def _best(self, sinr: torch.Tensor, margin: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """For falling layers `[..., resource, layer]`: the bits, what to keep, and its SINR."""
        weakest, order = sinr[..., -1].sort(descending=True)
        falling, weakest = sinr.take_along_dim(order[..., None], -2), weakest[..., None, :]
        terms = (-falling[..., None, :, :] / self._betas[..., None]).logsumexp(-1)
        counts = sinr.shape[-1] * torch.ones_like(weakest).cumsum(-1)
        effective = self._betas * (counts.log() - terms.logcumsumexp(-1))
        decodes = (effective >= margin * self._needs) & (weakest > 0)
        most, best = (decodes * self._bits * counts).flatten(-2).max(-1, keepdim=True)
        near_best = (weakest >= _FALLBACK_SHARE * weakest[..., :1]).sum(-1)
        best = best.where(most > 0, (near_best - 1).clamp(min=0))
        least = weakest[..., 0, :].gather(-1, best % sinr.shape[-2])
        is_kept = (sinr[..., -1] >= least) & (sinr[..., -1] > 0)
        return most[..., 0], is_kept, effective.flatten(-2).gather(-1, best)[..., 0]
