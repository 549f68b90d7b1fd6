"""Checks the installed Sionna. Its packages `sionna` and `sionna-no-rt` own the same files."""

import importlib
import importlib.metadata
import re

from deepfp_jax.errors import warn

_OLDEST = "2.2"
_PACKAGES = ("sionna", "sionna-no-rt")


def require_sionna() -> None:
    """Raises an `ImportError` with the command that cures it. It never names a second package."""
    installed = [name for name in _PACKAGES if _is_installed(name)]
    wanted = f"'{(installed or _PACKAGES[1:])[0]}>={_OLDEST}'"
    cure = f"run `pip install --upgrade {wanted}`"
    if not installed:
        cure += ", or `pip install '.[sionna]'` in a checkout"
    anew = f"run `pip uninstall {' '.join(installed)}`, and then `pip install {wanted}`"
    try:
        version = getattr(importlib.import_module("sionna"), "__version__", None)
        is_old = version is not None and _numbers(version) < _numbers(_OLDEST)
        if not is_old:  # Sionna 1 loads TensorFlow.
            importlib.import_module("sionna.phy")
    except ImportError as error:
        raise ImportError(
            f"deepfp_jax.sionna needs Sionna {_OLDEST} or later, and PyTorch ({error}); "
            f"{anew if installed else cure}"
        ) from None
    if is_old:
        raise ImportError(
            f"deepfp_jax.sionna needs Sionna {_OLDEST} or later, and this is {version}; "
            f"{anew if len(installed) > 1 else cure}"
        )
    if len(installed) > 1:
        warn(f"sionna and sionna-no-rt are both installed, over each other's files; {anew}")


def _is_installed(package: str) -> bool:
    return any(importlib.metadata.distributions(name=package))


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]
