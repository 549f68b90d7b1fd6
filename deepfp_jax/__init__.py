"""Weighted-sum-rate beamformers for the multicell MU-MIMO downlink."""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from typing import TYPE_CHECKING, Any

from deepfp_jax.system import forks, old_paths, watching

if TYPE_CHECKING:
    from deepfp_jax.algorithms.models import load_model as load_model
    from deepfp_jax.algorithms.registry import methods as methods
    from deepfp_jax.capacity import sum_capacity as sum_capacity
    from deepfp_jax.errors import InputError as InputError
    from deepfp_jax.files.loading import load_channels as load_channels
    from deepfp_jax.gradients.design import design as design
    from deepfp_jax.gradients.optimum import optimum as optimum
    from deepfp_jax.inputs.clustering import choose_clusters as choose_clusters
    from deepfp_jax.optimising.api import optimise as optimise
    from deepfp_jax.precoding import precode as precode
    from deepfp_jax.problem import Problem as Problem
    from deepfp_jax.solution import Solution as Solution
    from deepfp_jax.solution import Status as Status
    from deepfp_jax.solution import Streams as Streams
    from deepfp_jax.solving.api import rates as rates
    from deepfp_jax.solving.api import separate_streams as separate_streams
    from deepfp_jax.solving.api import solve as solve
    from deepfp_jax.system.devices import use_all_cores as use_all_cores

# Names resolve on first use, so that `deepfp --help` does not import JAX.
_HOMES = {
    "InputError": "errors",
    "Problem": "problem",
    "Solution": "solution",
    "Status": "solution",
    "Streams": "solution",
    "choose_clusters": "inputs.clustering",
    "design": "gradients.design",
    "load_channels": "files.loading",
    "load_model": "algorithms.models",
    "methods": "algorithms.registry",
    "optimise": "optimising.api",
    "optimum": "gradients.optimum",
    "precode": "precoding",
    "rates": "solving.api",
    "separate_streams": "solving.api",
    "solve": "solving.api",
    "sum_capacity": "capacity",
    "use_all_cores": "system.devices",
}
__all__ = list(_HOMES)
_place = sys.meta_path.index(PathFinder) if PathFinder in sys.meta_path else len(sys.meta_path)
sys.meta_path[_place:_place] = [old_paths.Finder(), watching.Finder()]
forks.watch()


def __getattr__(name: str) -> Any:
    if (home := sys.modules.get(f"{__name__}.{_HOMES.get(name)}")) and name in vars(home):
        return vars(home)[name]
    if f"{__name__}.{name}" in old_paths.NEW_PATHS:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
