"""Trained models and their portable file: a NumPy archive, which loads without orbax or pickle."""

import dataclasses
import functools
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from deepfp_jax.algorithms import registry
from deepfp_jax.algorithms.base import Architecture, Learned, Params
from deepfp_jax.core import updates
from deepfp_jax.errors import InputError
from deepfp_jax.linalg import full_precision
from deepfp_jax.problem import Sizes
from deepfp_jax.system import storage

FORMAT_VERSION = 2
# Models with these features hold nothing that version 2 added.
_VERSION_1_FEATURES = ("scaled", "paper")
RUN_MODEL = "model.npz"
_HEADER = "deepfp_model"
_SHIPPED = Path(__file__).parent.parent / "pretrained"
_shipped: dict[str, "Model"] = {}


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["params"],
    meta_fields=["architecture", "command"],
)
@dataclasses.dataclass(frozen=True)
class Model:
    """Parameters stacked over the layers, and the command that trained them."""

    architecture: Architecture
    params: Params = dataclasses.field(repr=False)
    command: str = ""


def learned_part(method: str, features: str | None = None) -> Learned:
    learned = registry.lookup(method).with_features(features).learned
    if learned is None:
        trainable = [name for name in registry.methods() if registry.lookup(name).learned]
        raise InputError(f"{method} has no model; the learned methods are {', '.join(trainable)}")
    return learned


@full_precision
def initial_params(architecture: Architecture, seed: int) -> Params:
    learned = learned_part(architecture.method, architecture.features)

    def one_layer(key: jax.Array) -> Params:
        channels = jnp.zeros((1, 1, 1, 1, 1), jnp.complex64)
        network = updates.make_network(channels, jnp.ones((1, 1), jnp.float32))
        point = updates.receive(network, channels[0])
        memory = learned.memory(architecture)(network, point)
        return learned.layer(architecture).init(key, network, point, memory)["params"]

    keys = jax.random.split(jax.random.key(seed), architecture.layers)
    return jax.jit(jax.vmap(one_layer))(keys)


def require_fit(architecture: Architecture, sizes: Sizes, streams: int) -> None:
    wanted = {
        "users": (sizes.users, "users per cell", "--users"),
        "tx": (sizes.tx, "transmit antennas", "--tx-antennas"),
        "streams": (streams, "streams", "--streams"),
    }
    for size in learned_part(architecture.method).bound_to:
        count, words, flag = wanted[size]
        if count > getattr(architecture, size):
            raise InputError(
                f"this {architecture.method} model takes up to {getattr(architecture, size)} "
                f"{words}, not {count}; use deepfp-plus, or train one with "
                f"`deepfp train --method {architecture.method} {flag} {count}`"
            )


def format_version(architecture: Architecture) -> int:
    return 1 if architecture.features in _VERSION_1_FEATURES else FORMAT_VERSION


def save_model(model: Model, path: Path) -> None:
    header = {
        "format_version": format_version(model.architecture),
        "architecture": dataclasses.asdict(model.architecture),
        "command": model.command,
    }
    storage.write_arrays(path, {_HEADER: json.dumps(header), **_by_name(model.params)})


def load_model(path: str | os.PathLike) -> Model:
    """Loads a model file, the best model of a training run's folder, or a shipped model by name.

    A file or folder of the same name comes before a shipped model.

    >>> load_model("deepfp-literal-1-cell").architecture.features
    'paper'
    """
    path = _file_of(os.path.expanduser(path))
    model = _read(path)
    with storage.reading(path, "a model"):
        expected = jax.eval_shape(lambda: initial_params(model.architecture, 0))
    found = _by_name(model.params)
    shapes = {name: (leaf.shape, leaf.dtype) for name, leaf in _by_name(expected).items()}
    if shapes != {name: (leaf.shape, leaf.dtype) for name, leaf in found.items()}:
        raise InputError(f"{path} is damaged: its weights do not fit its header; copy it again")
    if not all(np.isfinite(leaf).all() for leaf in found.values()):
        raise InputError(f"{path} is damaged: it holds NaN or Inf; copy or train it again")
    return model


def shipped_model(method: str, cells: int) -> Model:
    name = learned_part(method).shipped(cells)
    if name not in _shipped:
        _shipped.setdefault(name, _read(_SHIPPED / f"{name}.npz"))
    return _shipped[name]


def is_shipped(params: Params | None) -> bool:
    """Such parameters never change, and last as long as the process."""
    return any(params is model.params for model in list(_shipped.values()))


def _file_of(typed: str) -> Path:
    if os.path.isdir(typed):
        return Path(typed) / RUN_MODEL
    if os.path.exists(typed) or os.path.dirname(typed):
        return Path(typed)
    shipped = {file.stem: file for file in sorted(_SHIPPED.glob("*.npz"))}
    if typed.lower() not in shipped:
        raise InputError(
            f"{typed} is missing; check the path, or name a shipped model: {', '.join(shipped)}"
        )
    return shipped[typed.lower()]


def _read(path: Path) -> Model:
    with storage.read_arrays(path, "a model") as archive:
        if _HEADER not in archive:
            raise InputError(f"{path} is not a model; give a folder that `deepfp train` wrote")
        header = json.loads(str(archive[_HEADER]))
        storage.require_version(path, header["format_version"], FORMAT_VERSION)
        params: dict = {}
        for name in set(archive) - {_HEADER}:
            *parents, leaf = name.split("/")
            node = functools.reduce(lambda node, key: node.setdefault(key, {}), parents, params)
            node[leaf] = archive[name]
        return Model(Architecture(**header["architecture"]), params, header["command"])


def _by_name(params: Params) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf
        for path, leaf in jax.tree.leaves_with_path(params)
    }
