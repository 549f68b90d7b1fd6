"""The `mixed-conditions` training scenario: the drops of `mixed`, under every condition.

It adds networks of 21 sectors, close users, single-antenna links and frequency selectivity.
"""

from typing import NamedTuple

import numpy as np

from deepfp_jax.inputs import units
from deepfp_jax.inputs.gains import mean_gains
from deepfp_jax.scenarios import estimates, mixed
from deepfp_jax.scenarios.estimates import Estimator
from deepfp_jax.scenarios.mixed import Shape


class Practice(NamedTuple):
    """How training uses a part."""

    again: bool = False  # Train the later layers' second round too.
    varied_starts: bool = False  # Start some problems as `solve(starts=...)` does.
    guide_starts: int = 0  # WMMSE from this many starts guides the choice of users.


class Part(NamedTuple):
    shape: Shape
    conditions: tuple[str, ...] = ()
    objective: str = "sum-rate"
    practice: Practice = Practice()


def _crowded(shape: Shape, plain: float = 0.7) -> Part:
    """More streams than antennas, where local optima lie far apart.

    `plain` is the share of drops with no geometry, and that with Rayleigh fading.
    """
    shape = shape._replace(
        textbook=plain, close=0.1, independent=plain, sheltered=0.85, sparse=0.15
    )
    return Part(shape, practice=Practice(guide_starts=1))


_BOUNDS = ("min_rate", "max_rate")
_AGAIN = Practice(again=True)
_LINKS = Part(Shape(12, 1, 1, 1, 1, (0, 35), textbook=0.7), practice=Practice(False, True, 8))
_SMALLEST = _crowded(Shape(2, 3, 2, 2, 2, (15, 95)), plain=1)
# Each size costs a compilation, so they are few.
PARTS = (
    Part(Shape(7, 3, 32, 4, 2, (-3, 35))),
    _LINKS,
    _SMALLEST,
    Part(Shape(6, 2, 16, 2, 2, (0, 42), subcarriers=4), ("csi_error",)),
    _crowded(Shape(3, 3, 4, 2, 2, (-25, 105))),
    Part(Shape(9, 2, 16, 2, 2, (5, 45), close=0.1), ("csi_error",), "proportional-fair"),
    Part(Shape(1, 4, 8, 2, 2, (5, 40), textbook=0.6, close=0.8)),
    _SMALLEST,
    Part(Shape(21, 2, 16, 2, 2, (15, 45), textbook=0.02)),
    Part(Shape(3, 3, 6, 1, 1, (-5, 35), textbook=0.4), (), "max-min"),
    Part(Shape(6, 2, 16, 2, 2, (0, 45)), ("csi_error", "antenna_power")),
    _crowded(Shape(2, 3, 2, 2, 2, (-25, 105))),
    Part(Shape(6, 3, 16, 2, 2, (10, 45), close=0.15), practice=_AGAIN),
    Part(Shape(3, 2, 8, 2, 2, (0, 40)), _BOUNDS),
    _SMALLEST,
    Part(Shape(2, 4, 24, 4, 3, (-15, 40), close=0.15)),
    Part(Shape(2, 4, 6, 1, 1, (-10, 50), textbook=0.4, close=0.5), practice=_AGAIN),
    Part(
        Shape(3, 2, 8, 2, 2, (0, 42), subcarriers=2),
        ("csi_error", "antenna_power", *_BOUNDS),
        "proportional-fair",
    ),
    Part(Shape(3, 2, 8, 2, 2, (0, 40)), (), "max-min"),
    _crowded(Shape(2, 3, 1, 2, 1, (0, 105))),
    # The hardest sizes again, in the ranges where they are hard.
    _SMALLEST,
    _crowded(Shape(3, 3, 4, 2, 2, (10, 90)), plain=0.9),
    Part(Shape(6, 2, 16, 2, 2, (22, 45), subcarriers=4, textbook=0.02), ("csi_error",)),
    Part(Shape(3, 3, 6, 1, 1, (5, 30), textbook=0.4), (), "max-min"),
    _SMALLEST,
    _LINKS,
)


def draw(rng: np.random.Generator, part: Part) -> dict[str, np.ndarray]:
    """One problem's arrays at power = noise = 1, by the names that `Problem` and `solve` use."""
    channels, weights = mixed.draw(rng, part.shape)
    gains = mean_gains(channels).reshape(-1, *channels.shape[-5:-2]).mean(0)
    if part.objective != "sum-rate":
        weights = weights**0.5
    drawn = {"channels": channels, "weights": weights}
    if "csi_error" in part.conditions:
        drawn["csi_error"] = variance = _variance(rng, gains)
        drawn["channels"] = estimates.draw(rng, channels, gains, variance)
    if "antenna_power" in part.conditions:
        headroom = 10 ** rng.uniform(-0.2, 0.4) if rng.random() < 0.4 else 1.0
        uneven = 10 ** (rng.normal(size=(part.shape.cells, part.shape.tx)) * 0.2)
        drawn["antenna_power"] = headroom * uneven ** (rng.random() < 0.2) / part.shape.tx
    if "min_rate" in part.conditions:
        drawn["min_rate"], drawn["max_rate"] = _bounds(rng, gains, part.shape)
    return drawn


def _variance(rng: np.random.Generator, gains: np.ndarray) -> np.ndarray:
    kind = rng.choice(["none", "relative", "pilots", "own-links"], p=[0.42, 0.3, 0.1, 0.18])
    if kind == "none":
        return 0 * gains
    if kind == "relative":
        return gains * units.linear(rng.uniform(-25, -4), "db")
    return Estimator(str(kind), rng.uniform(-5, 20)).variance(gains, snr=1.0)


def _bounds(
    rng: np.random.Generator, gains: np.ndarray, shape: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """Around a rough guess of each user's rate, so that most floors bind and can be met."""
    own = np.einsum("lkl->lk", gains)
    guess = np.log2(1 + own * shape.tx / shape.users / (1 + 0.3 * (gains.sum(-1) - own)))
    common = np.broadcast_to(guess[own > 0].min(initial=20), guess.shape)
    floors = (common if rng.random() < 0.6 else guess * rng.random(guess.shape)) * rng.uniform(
        0.2, 1.1
    )
    caps = np.maximum(np.median(guess) * rng.uniform(0.7, 2), 1.2 * floors)
    has_floors, has_caps = [(1, 0), (0, 1), (1, 1), (0, 0)][rng.choice(4, p=[0.35, 0.2, 0.15, 0.3])]
    return floors * has_floors, caps if has_caps else np.full_like(caps, np.inf)
