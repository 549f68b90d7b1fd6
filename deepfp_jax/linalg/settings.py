"""The JAX settings that the library's code assumes, whichever ones the user has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    with (
        jax.default_matmul_precision("highest"),  # GPUs would round each factor to 10 bits.
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),  # A longer draw then begins with the shorter one.
        jax.debug_key_reuse(False),
        jax.transfer_guard("allow"),
    ):
        yield


# A decorator. A custom derivative needs it too: JAX traces that later, outside its caller.
full_precision = _settings()
