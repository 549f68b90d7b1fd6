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
from deepfp_jax.algorithms.registry import MethodLike
from deepfp_jax.core import updates
from deepfp_jax.errors import InputError, require_count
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


ModelLike = Model | str | os.PathLike[str]


def learned_part(method: MethodLike, features: str | None = None) -> Learned:
    learned = registry.lookup(method).with_features(features).learned
    if learned is None:
        trainable = [name for name in registry.methods() if registry.lookup(name).learned]
        raise InputError(
            f"{registry.canonical(method)} has no model; the learned methods are "
            f"{', '.join(trainable)}"
        )
    return learned


def choose(method: MethodLike, model: ModelLike | None, sizes: Sizes, streams: int) -> Model:
    """The shipped model by default. A user's own method takes any whose weights fit its layers."""
    name, learned = registry.canonical(method), learned_part(method)
    if model is None:
        model = shipped_model(method, sizes.cells)
    elif isinstance(model, str | os.PathLike):
        model = load_model(model)
    elif not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; give a path or use load_model")
    trained = model.architecture.method
    if name == registry.OWN or registry.is_file(name):
        require_fit(method, model)
        shape = dataclasses.replace(model.architecture, method=name)
        model = dataclasses.replace(model, architecture=shape)
    elif trained != name:
        raise InputError(f"this model was trained for {trained}, not {name}; use method {trained}")
    _require_sizes(learned, model.architecture, sizes, streams)
    return model


def require_fit(method: MethodLike, model: Model) -> None:
    learned = learned_part(method, model.architecture.features)
    if _shapes(model.params) != _kept_shapes(learned, model.architecture):
        raise InputError(
            f"the weights of this model, which was trained for {model.architecture.method}, do not "
            f"fit the layers of {registry.canonical(method)}; train anew, or restore those layers"
        )


def initial_params(architecture: Architecture, seed: int) -> Params:
    return _initial(learned_part(architecture.method, architecture.features), architecture, seed)


@full_precision
def _initial(learned: Learned, architecture: Architecture, seed: int) -> Params:
    def one_layer(key: jax.Array) -> Params:
        channels = jnp.zeros((1, 1, 1, 1, 1), jnp.complex64)
        network = updates.make_network(channels, jnp.ones((1, 1), jnp.float32))
        point = updates.receive(network, channels[0])
        memory = learned.memory(architecture)(network, point)
        return learned.layer(architecture).init(key, network, point, memory)["params"]

    keys = jax.random.split(jax.random.key(seed), architecture.layers)
    return jax.jit(jax.vmap(one_layer))(keys)


def _expected_shapes(learned: Learned, architecture: Architecture) -> dict[str, tuple]:
    with jax.enable_x64(False):
        return _shapes(jax.eval_shape(lambda: _initial(learned, architecture, 0)))


_kept_shapes = functools.lru_cache(maxsize=16)(_expected_shapes)  # Tracing is slower than a solve.


def _shapes(params: Params) -> dict[str, tuple]:
    return {name: (leaf.shape, leaf.dtype) for name, leaf in _by_name(params).items()}


def _require_sizes(
    learned: Learned, architecture: Architecture, sizes: Sizes, streams: int
) -> None:
    wanted = {
        "users": (sizes.users, "users per cell", "--users"),
        "tx": (sizes.tx, "transmit antennas", "--tx-antennas"),
        "streams": (streams, "streams", "--streams"),
    }
    for size in learned.bound_to:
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

    A file or folder of the same name comes before a shipped model. The model of a method file
    holds only that file's name, and nothing is imported: pass its `METHOD` to `solve` too.

    >>> load_model("deepfp-literal-1-cell").architecture.features
    'paper'
    """
    path = _file_of(os.path.expanduser(path))
    model = _read(path)
    shape = model.architecture
    with storage.reading(path, "a model"):
        if registry.is_file(shape.method):  # `choose` compares its weights with the layers.
            for name in ("layers", "hidden", "users", "tx", "streams"):
                require_count(f"{name} in {path}", getattr(shape, name))
        elif _shapes(model.params) != _expected_shapes(
            learned_part(shape.method, shape.features), shape
        ):
            raise InputError(f"{path} is damaged: its weights do not fit its header; copy it again")
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model.params)):
            raise InputError(f"{path} is damaged: it holds NaN or Inf; copy or train it again")
    return model


def shipped_name(method: MethodLike, cells: int) -> str:
    shipped = learned_part(method).shipped
    if shipped and ((name := shipped(cells)) in _shipped or (_SHIPPED / f"{name}.npz").exists()):
        return name
    name = registry.canonical(method)
    raise InputError(
        f"{name} has no trained weights yet; train it with `deepfp train --method "
        f"{'FILE.py' if name == registry.OWN else name}`, and pass the run's folder as model= "
        "(--model for solve, --checkpoint for evaluate)"
    )


def shipped_model(method: MethodLike, cells: int) -> Model:
    name = shipped_name(method, cells)
    if name not in _shipped:
        _shipped.setdefault(name, _read(_SHIPPED / f"{name}.npz"))
    return _shipped[name]


def is_shipped(params: Params | None) -> bool:
    """Such parameters never change, and last as long as the process."""
    return id(params) in [id(model.params) for model in list(_shipped.values())]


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
