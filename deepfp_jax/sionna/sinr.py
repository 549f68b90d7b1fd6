"""The SINR behind an LMMSE equaliser."""

import torch
from sionna.phy.mimo import lmmse_matrix
from sionna.phy.ofdm import PostEqualizationSINR
from sionna.phy.utils import expand_to_rank


class LMMSESINR(PostEqualizationSINR):
    """Stands in for Sionna's `LMMSEPostEqualizationSINR`, and agrees with its `lmmse_equalizer`.

    In Sionna 2.2 that block whitens noise and interference to unit power, and then adds the
    interference again, which costs any precoder up to 3 dB.
    """

    def call(
        self, h_eff: torch.Tensor, no: torch.Tensor, h_eff_hat: torch.Tensor | None = None
    ) -> torch.Tensor:
        """The linear SINR `[batch, symbol, subcarrier, rx, stream]`, zero for a stream that is off.

        Args:
          h_eff: the effective channel.
          no: the noise power, `[batch, rx, rx_ant, symbol, subcarrier]` or its first axes.
          h_eff_hat: the estimate that the equaliser is made from; `h_eff` by default.
        """
        # Single precision would lose the noise beside an interferer 60 dB above it.
        own, others = true = self.get_per_rx_channels(h_eff.to(torch.complex128))
        if h_eff_hat is not None:
            own, others = self.get_per_rx_channels(h_eff_hat.to(torch.complex128))
        no = expand_to_rank(torch.as_tensor(no, device=h_eff.device), 5, -1).double()
        no = no.broadcast_to(h_eff.shape[:3] + h_eff.shape[5:]).permute(0, 1, 3, 4, 2)
        filters = lmmse_matrix(own, others @ others.mH + torch.diag_embed(no), precision="double")
        return self.compute_sinr(*true, no, filters).to(self.dtype)
