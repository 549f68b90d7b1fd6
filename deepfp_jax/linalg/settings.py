"""The JAX settings that the library's code assumes, whichever ones the user has chosen."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from deepfp_jax.system import forks

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_SETTINGS = (
    (jax.default_matmul_precision, "highest"),  # GPUs would round each factor to 10 bits.
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.default_prng_impl, "threefry2x32"),
    (jax.threefry_partitionable, True),  # A longer draw then begins with the shorter one.
    (jax.debug_key_reuse, False),
)
_GUARDS = (
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
)


def full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A decorator. A custom derivative needs it too: JAX traces that later, outside its caller."""

    @functools.wraps(function)
    def with_settings(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        forks.require_threads()
        for setting, value in _SETTINGS:  # Entering them all would take 3% of a small solve.
            if setting.value != value:
                with setting(value):
                    return with_settings(*arguments, **keywords)
        for guard in _GUARDS:
            if guard.value not in (None, "allow"):
                with jax.transfer_guard("allow"):
                    return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return with_settings
