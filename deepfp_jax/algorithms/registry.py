"""The method table. Training, evaluation and the shared tests all read it."""

from importlib import import_module
from typing import TYPE_CHECKING

from deepfp_jax.errors import require_choice

if TYPE_CHECKING:
    from deepfp_jax.algorithms.base import Method

DEFAULT_METHOD = "deepfp-plus"

# Each row names a module with a `METHOD`. It is imported on first use, to keep start-up short.
TABLE = {
    "deepfp": "deepfp_jax.algorithms.deepfp",
    "deepfp-plus": "deepfp_jax.algorithms.deepfp_plus",
    "fastfp": "deepfp_jax.algorithms.fastfp",
    "fastfp-momentum": "deepfp_jax.algorithms.fastfp_momentum",
    "fastfp-dnn": "deepfp_jax.algorithms.fastfp_dnn",
    "wmmse": "deepfp_jax.algorithms.wmmse",
    "wmmse-sc": "deepfp_jax.algorithms.wmmse_sc",
    "rwmmse": "deepfp_jax.algorithms.rwmmse",
    "duality": "deepfp_jax.algorithms.duality",
    "iaidnn": "deepfp_jax.algorithms.iaidnn",
    "gcn-wmmse": "deepfp_jax.algorithms.gcn_wmmse",
    "mrt": "deepfp_jax.algorithms.mrt",
    "zf": "deepfp_jax.algorithms.zf",
    "rzf": "deepfp_jax.algorithms.rzf",
    "rzf-local": "deepfp_jax.algorithms.rzf_local",
    "rzf-multicell": "deepfp_jax.algorithms.rzf_multicell",
    "zf-greedy": "deepfp_jax.algorithms.zf_greedy",
}
_ALIASES = {"fp": "wmmse"}


def methods() -> list[str]:
    """The names that `solve` takes. `fp` is also accepted, for `wmmse`."""
    return list(TABLE)


def canonical(name: str) -> str:
    if isinstance(name, str) and name in TABLE:
        return name
    name = require_choice("method", name, [*TABLE, *_ALIASES])
    return _ALIASES.get(name, name)


def lookup(name: str) -> "Method":
    return import_module(TABLE[canonical(name)]).METHOD
