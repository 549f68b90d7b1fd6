"""Blocks for Sionna 2. This package alone imports PyTorch."""

try:
    import sionna.phy  # noqa: F401
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"deepfp_jax.sionna needs Sionna 2 and PyTorch ({error}); install the extra "
        "with `pip install '.[sionna]'` in a checkout, or `pip install 'sionna-no-rt>=2.2'`"
    ) from None

from deepfp_jax.sionna.blocks import DeepFPPrecodedChannel, DeepFPPrecoder
from deepfp_jax.sionna.selection import StreamSelector
from deepfp_jax.sionna.sinr import LMMSESINR

__all__ = ["LMMSESINR", "DeepFPPrecodedChannel", "DeepFPPrecoder", "StreamSelector"]
