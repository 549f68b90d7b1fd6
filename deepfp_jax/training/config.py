"""The settings of a training run. Nothing is imported from JAX until they are resolved."""

import dataclasses
import shlex
from pathlib import Path
from typing import Any, Literal

from deepfp_jax.algorithms import registry
from deepfp_jax.errors import InputError, require_count, require_positive
from deepfp_jax.sources.options import (
    CELL_FREE,
    MIXED,
    ChannelOptions,
    as_flags,
    given,
    with_values,
)


@dataclasses.dataclass(frozen=True)
class TrainConfig:
    """What to train, and how. A flag left out takes the method's default."""

    method: str | None = None
    """deepfp (default), deepfp-plus (default for joint transmission), fastfp-dnn, iaidnn or
    gcn-wmmse. Or the path of a .py file that defines a learned METHOD."""
    stage: Literal["supervised", "unsupervised", "hybrid"] | None = None
    """LOSS_1, LOSS_2, or LOSS_1 for a tenth of the steps and then LOSS_2 (deepfp's default)."""
    steps: int | None = None
    """Optimiser steps in all."""
    batch_size: int | None = None
    """Problems per step (8)."""
    learning_rate: float | None = None
    """Adam's peak rate, which decays along a cosine in each stage."""
    plain_gradient: bool | None = None
    """Step along the gradient of the batch's mean loss, as the paper does. By default each
    problem's gradient is first scaled to a like norm, which suits small batches."""
    layers: int | None = None
    """Unfolded layers."""
    hidden: int | None = None
    """Width of the hidden layers."""
    features: Literal["scaled", "paper", "paper-lambda"] | None = None
    """deepfp's input: normalised (default), or the paper's literal V and G, with the step or
    (paper-lambda) lambda as its output."""
    init_from: str | None = None
    """Start from the weights of a run, a model file or a shipped model's name, or `shipped`."""
    labels: int | None = None
    """Problems that FastFP-100 labels for the supervised stage (128)."""
    validation_size: int | None = None
    """Problems in the fixed validation set, per shape (64)."""
    validate_every: int | None = None
    """Steps between validations and checkpoints (a twentieth of the run)."""
    seed: int | None = None
    """Seeds the weights, the channels and the starts (0)."""
    channels: ChannelOptions = dataclasses.field(default_factory=ChannelOptions)
    neighbourhood: int | None = None
    """Cut each problem down to this many cells: a station and its strongest neighbours. The other
    stations count as noise."""

    @property
    def usual_method(self) -> str:
        is_joint = self.channels.joint.cluster or self.channels.simulated.scenario == CELL_FREE
        return "deepfp-plus" if is_joint else "deepfp"

    def command(self) -> str:
        return shlex.join(["deepfp", "train", *as_flags(given(self))])


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A `TrainConfig`'s optimisation settings with every default filled in."""

    stage: str
    steps: int
    batch_size: int
    learning_rate: float
    labels: int
    validation_size: int
    validate_every: int
    seed: int
    plain_gradient: bool | None = None

    @property
    def supervised_steps(self) -> int:
        return {"supervised": self.steps, "hybrid": self.steps // 10}.get(self.stage, 0)


def as_stored(config: TrainConfig) -> dict[str, Any]:
    """What was given, in a form that holds from any folder and in any letter case."""
    values = given(config)
    if files := config.channels.files():
        values["data"] = files if len(files) > 1 else files[0]
    if "method" in values:
        values["method"] = registry.canonical(values["method"])
    if values.get("init_from", "").lower() == "shipped" and not Path(values["init_from"]).exists():
        values["init_from"] = "shipped"
    return values


def resolve(config: TrainConfig, resumed: bool = False) -> TrainConfig:
    """Fills in the defaults, so that a stored run does not depend on later ones."""
    from deepfp_jax.algorithms.models import learned_part, load_model

    values = as_stored(config)
    config, method = with_values(config, values), values.setdefault("method", config.usual_method)
    features = values.get("features")
    learned = learned_part(method, features)
    if config.init_from not in (None, "shipped") and not resumed:
        # An older model goes on with the defaults of its own design.
        learned = learned_part(method, load_model(str(config.init_from)).architecture.features)
    if method != "deepfp" and values.get("features", "scaled") != "scaled":
        raise InputError(f"--features is an option of deepfp, not of {method}; leave it out")
    defaults = {
        "stage": "unsupervised" if config.init_from else learned.stage,
        "steps": learned.steps,
        "batch_size": 8,
        "learning_rate": learned.learning_rate / (10 if config.init_from == "shipped" else 1),
        "labels": 128,
        "validation_size": 64,
        "validate_every": max(values.get("steps", learned.steps) // 20, 1),
        "seed": 0,
    }
    if "data" not in values:
        defaults["scenario"] = "paper" if given(config.channels) else learned.scenario
        if values.get("scenario", defaults["scenario"]) not in (*MIXED, CELL_FREE):
            defaults["cells"] = learned.cells
    values = defaults | values
    for name in ("steps", "batch_size", "labels", "validation_size", "validate_every"):
        require_count(name, values[name])
    for name in ("layers", "hidden", "neighbourhood"):
        require_count(name, values.get(name, 1))
    require_count("seed", values["seed"], least=0)
    require_positive("learning_rate", values["learning_rate"])
    return with_values(config, values)


def schedule_of(resolved: TrainConfig) -> Schedule:
    return Schedule(**{f.name: getattr(resolved, f.name) for f in dataclasses.fields(Schedule)})
