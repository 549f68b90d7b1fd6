"""Random draws that every scenario shares."""

from typing import Literal

import numpy as np

Split = Literal["train", "validation", "test"]
_SPLITS = ("train", "validation", "test")


def generator(seed: int, split: Split, index: int, stream: int = 0) -> np.random.Generator:
    """A generator per draw, so that splits are disjoint and batching changes nothing."""
    key = (_SPLITS.index(split), int(index), stream)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
    return parts.view(np.complex64)[..., 0]


def phasor(angle: np.ndarray) -> np.ndarray:
    """exp(j angle) in single precision, several times faster than the complex exponential."""
    angle = angle.astype(np.float32, copy=False)
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1).view(np.complex64)[..., 0]
