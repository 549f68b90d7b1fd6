"""Weighted-sum-rate beamformers for the multicell MU-MIMO downlink."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deepfp_jax.algorithms.registry import methods
    from deepfp_jax.clustering import choose_clusters
    from deepfp_jax.errors import InputError
    from deepfp_jax.files.loading import load_channels
    from deepfp_jax.models import load_model
    from deepfp_jax.problem import Problem
    from deepfp_jax.solution import Solution, Status, Streams
    from deepfp_jax.solving.api import rates, separate_streams, solve
    from deepfp_jax.system.devices import use_all_cores

__all__ = [
    "InputError",
    "Problem",
    "Solution",
    "Status",
    "Streams",
    "choose_clusters",
    "load_channels",
    "load_model",
    "methods",
    "rates",
    "separate_streams",
    "solve",
    "use_all_cores",
]

# Names resolve on first use, so that `deepfp --help` does not import JAX.
_HOMES = {
    "InputError": "errors",
    "Problem": "problem",
    "Solution": "solution",
    "Status": "solution",
    "Streams": "solution",
    "choose_clusters": "clustering",
    "load_channels": "files.loading",
    "load_model": "models",
    "methods": "algorithms.registry",
    "rates": "solving.api",
    "separate_streams": "solving.api",
    "solve": "solving.api",
    "use_all_cores": "system.devices",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
