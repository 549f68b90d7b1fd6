"""The SINR behind an LMMSE equaliser."""

import torch
from sionna.phy.mimo import lmmse_matrix
from sionna.phy.ofdm import PostEqualizationSINR
from sionna.phy.utils import expand_to_rank

# Of what a receiver hears. With less noise, double precision could not invert its covariance.
_LEAST_NOISE = 1e-14


class LMMSESINR(PostEqualizationSINR):
    """Stands in for Sionna's `LMMSEPostEqualizationSINR`, and agrees with its `lmmse_equalizer`.

    In Sionna 2.2 that block whitens noise and interference to unit power, and then adds the
    interference again, which costs any precoder up to 3 dB.
    """

    def call(
        self,
        h_eff: torch.Tensor,
        no: torch.Tensor,
        h_eff_hat: torch.Tensor | None = None,
        interference_whitening: bool = True,
    ) -> torch.Tensor:
        """The linear SINR `[batch, symbol, subcarrier, rx, stream]`, zero for a stream that is off.

        Args:
          h_eff: the effective channel.
          no: the noise power, `[batch, rx, rx_ant, symbol, subcarrier]` or its first axes. It
            counts as no less than 140 dB below what the receiver hears, so zero is allowed.
          h_eff_hat: the estimate that the equaliser is made from; `h_eff` by default. The SINR is
            that of this equaliser on `h_eff`. Sionna's block takes the estimate for the truth, so
            to get its meaning, pass the estimate as `h_eff`.
          interference_whitening: the equaliser knows the interference, and not only the noise.
        """
        own, interference = self._signals(h_eff)
        no = expand_to_rank(torch.as_tensor(no, device=h_eff.device), 5, -1).double()
        no = no.broadcast_to(h_eff.shape[:3] + h_eff.shape[5:]).permute(0, 1, 3, 4, 2)
        heard = (interference + own @ own.mH).diagonal(0, -2, -1).real.sum(-1, keepdim=True)
        noise = torch.diag_embed(torch.maximum(no, torch.where(heard > 0, _LEAST_NOISE * heard, 1)))
        known, expected = (own, interference) if h_eff_hat is None else self._signals(h_eff_hat)
        filters = lmmse_matrix(known, expected * interference_whitening + noise, precision="double")
        gains = (filters @ own).abs().square()
        signal = gains.diagonal(0, -2, -1)
        rest = (gains - torch.diag_embed(signal)).sum(-1)
        rest = rest + (filters @ (interference + noise) * filters.conj()).real.sum(-1)
        return (signal / rest.where(rest > 0, 1)).permute(0, 2, 3, 1, 4).to(self.dtype)

    def _signals(self, h_eff: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each receiver's own streams, and the covariance of the others."""
        # Single precision would lose the noise beside an interferer 60 dB above it.
        own, others = (
            x.to(torch.complex128, memory_format=torch.contiguous_format)
            for x in self.get_per_rx_channels(h_eff)
        )
        return own, others @ others.mH
