"""What a method consists of."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jax import Array

from deepfp_jax.core.updates import Beams, Network, Point
from deepfp_jax.errors import InputError
from deepfp_jax.problem import Sizes
from deepfp_jax.system import watching

if TYPE_CHECKING:
    import flax.linen as nn

Params: TypeAlias = Mapping[str, Any]  # stacked over the layers
Memory: TypeAlias = Any  # whatever a method carries from step to step
Init = Callable[[Network, Point], Memory]
Step = Callable[..., tuple[Beams, Memory]]  # (network, point, memory) -> (beams, memory)
Fallback = Callable[[Network, int], Beams | None]


class History(NamedTuple):
    """The start and every iterate."""

    wsr: Array
    beams: Array
    merit: Array | None = None  # `objectives.base.merit`
    rates: Array | None = None


def no_memory(network: Network, point: Point) -> None:
    return None


@dataclasses.dataclass(frozen=True)
class Architecture:
    """The shape of a learned method's network. Sizes are those it was trained for."""

    method: str
    layers: int
    hidden: int
    features: str
    users: int
    tx: int
    streams: int


@dataclasses.dataclass(frozen=True)
class Learned:
    """The trainable part of a method, with its training defaults.

    Attributes:
      layer: builds a Flax module whose call is a `Step`. Layers do not share parameters.
      memory: builds the `Init` of the state that passes from layer to layer.
      bound_to: the sizes (`users`, `tx`, `streams`) that a problem may not exceed.
      shipped: names the file in `pretrained/` that serves a number of cells, if any does.
      layers: this and `hidden`, `steps` and `learning_rate` are the defaults of training's flags.
      final_steps: plain steps that follow the layers by default.
      loss: replaces LOSS_2; takes the architecture, parameters, network and history.
      judged_by_rate: keep the parameters with the best validation rate, in place of the last.
      features: marks the design of a new model, in its `Architecture`.
      rounds: iterations up to this many times the layers apply the later half of them again.
      tail_emphasis: a problem's share of a step is its gradient's norm to this power. The problems
        that are solved worst have the steepest gradients.
      balanced: validate by the geometric mean over shapes, so that the largest is one of many.
    """

    layer: Callable[[Architecture], "nn.Module"]
    shipped: Callable[[int], str] | None = None
    layers: int = 8
    hidden: int = 32
    steps: int = 300
    learning_rate: float = 0.002
    memory: Callable[[Architecture], Init] = lambda _: no_memory
    bound_to: tuple[str, ...] = ()
    final_steps: int = 0
    stage: str = "unsupervised"
    scenario: str = "paper"
    cells: int = 7
    loss: Callable[[Architecture, Params, Network, History], Array] | None = None
    judged_by_rate: bool = True
    features: str = "scaled"
    rounds: int = 1
    tail_emphasis: float = 0
    balanced: bool = False


class Certificate(NamedTuple):
    """For a method that pursues `network.goal` by itself, and knows how far it has got.

    Attributes:
      gap: from (network, point, memory), the share of the objective that may remain. The method
        stops once it is below `tol`, or 1e-4 if none was given.
      rules_out_floors: from the same, whether it has proved that no beams meet `min_rate`.
      iterations: the most that it takes by default.
      if_convex: replaces that in a convex problem, where stopping short is a failure.
    """

    gap: Callable[[Network, Point, Memory], Array]
    rules_out_floors: Callable[[Network, Point, Memory], Array]
    iterations: int
    if_convex: int | None = None


@dataclasses.dataclass(frozen=True)
class Method:
    """A start, then learned layers if there are any, then plain steps.

    Attributes:
      step: one plain iteration. A closed-form method has none: its start is its answer.
      init: makes the memory that `step` carries.
      start: the default start: "random", or a key of `starts.FROM_CHANNELS`.
      keeps_best: return the best iterate in place of the last.
      single_max_gain: the peak SNR (linear) up to which single precision holds.
      check: raises `InputError` for sizes and a stream count that the method cannot serve.
      serves: the names in `conditions.ALL` that it handles. `solve` refuses the others.
      stream_squares: the real matrices of all streams by all streams that a step surely holds,
        for the quick estimate of memory.
      rival: another name for `fallback`.
      earlier: by `Architecture.features`, the forms of this method that older models need.
      pads: users with no channel, weight or beam change nobody's answer. `solve` then adds such
        users, so that a few programs serve every count.
      fallback: gives beams for a stream count, which are the answer unless an iterate beats them.
      selects: it chooses whom to serve. A crowded network gets further runs, from the streams of
        `core.selection`. Streams that are off in `init` may come back, and idle ones end at zero.
      certificate: see `Certificate`. Without one, a goal reaches the step as changing weights.
      for_targets: names the method that takes over where rates have targets.
        `default/strategy.py` applies this and `selects`.
    """

    step: Step | None
    init: Init = no_memory
    start: str = "matched"
    learned: Learned | None = None
    keeps_best: bool = False
    single_max_gain: float = 1e6
    check: Callable[[Sizes, int], None] = lambda sizes, streams: None
    serves: tuple[str, ...] = ()
    stream_squares: float = 0
    rival: Fallback | None = None
    earlier: tuple[tuple[str, "Method"], ...] = ()
    pads: bool = False
    fallback: Fallback | None = None
    selects: bool = False
    certificate: Certificate | None = None
    for_targets: str | None = None

    def with_features(self, features: str | None) -> "Method":
        return next((method for name, method in self.earlier if name == features), self)


def deferred(module: str, name: str) -> Callable[[Architecture], Any]:
    """`name` in a module beside this one. A program from the cache then never imports Flax."""
    load = watching.deferred(f"{__package__}.{module}")
    return lambda shape: getattr(load(), name)(shape)


def one_cell_only(name: str) -> Callable[[Sizes, int], None]:
    def check(sizes: Sizes, streams: int) -> None:
        if sizes.cells > 1:
            raise InputError(f"{name} serves one cell, not {sizes.cells}; use wmmse-sc")

    return check
