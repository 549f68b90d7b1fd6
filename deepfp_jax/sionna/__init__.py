"""Blocks for Sionna 2.2 and later."""

from deepfp_jax.sionna.installation import require_sionna

require_sionna()

from deepfp_jax.sionna.blocks import DeepFPPrecodedChannel, DeepFPPrecoder  # noqa: E402
from deepfp_jax.sionna.selection import StreamSelector  # noqa: E402
from deepfp_jax.sionna.sinr import LMMSESINR  # noqa: E402

__all__ = ["LMMSESINR", "DeepFPPrecodedChannel", "DeepFPPrecoder", "StreamSelector"]
