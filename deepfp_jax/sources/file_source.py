"""A channel file as a source for training and evaluation."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepfp_jax.conditions import POWER
from deepfp_jax.errors import InputError, printable
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.files.stored_channels import Files
from deepfp_jax.problem import Problem
from deepfp_jax.scenarios.draws import Split
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.options import (
    ConditionOptions,
    FileOptions,
    JointOptions,
    LevelOptions,
    given,
)
from deepfp_jax.system import terminal


def open_with_options(
    files: Files,
    levels: LevelOptions,
    options: FileOptions,
    conditions: ConditionOptions,
    joint: JointOptions,
    singly: bool = False,
) -> ChannelFile:
    settings = given(options) | given(levels) | given(joint) | conditions.arrays()
    with terminal.progress("checking") as observe:
        return ChannelFile(
            files,
            subband=conditions.subband,
            observe=observe,
            shared=True,
            singly=singly,
            needs_budget=conditions.objective != POWER,
            **settings,
        )


def describe(file: ChannelFile) -> str:
    """How the file was understood, for the user to check."""
    layout = file.layout
    picked = f" ({layout.users} of {layout.picked[1]:,} users)" if layout.picked else ""
    taken = "the conjugate of what is stored" if layout.conjugate else "as stored"
    serving = f"Serving cells: {file.serving_rule}; up to {file.placement.slots} users in a cell"
    if file.served_by is not None:
        sizes = _span(file.served_by.sum(-1))
        serving = f"Joint transmission: {file.serving_rule}; {sizes} stations per user"
    snr = f"Median SNR: {file.median_snr_db:.1f} dB per antenna pair"
    lines = (
        f"Read {file.name} from {file.where}",
        f"Layout: {layout}{picked}",
        *file.notes,
        f"Model: y = H x, with H {taken}",
        serving,
        f"{snr if file.median_snr_db < np.inf else 'No budget'} "
        f"(power {_span(file.power)}, noise {_span(file.noise)})",
    )
    return "\n".join(map(printable, lines))


def _span(levels: Any) -> str:
    return " to ".join(dict.fromkeys(f"{level:g}" for level in (np.min(levels), np.max(levels))))


class FileSource(Source):
    """If `divided`, the last tenth is for testing and the tenth before it for validation.

    The cuts fall between whole entries of the first batch axis where it has three or more, so that
    the subcarriers of one drop stay together. With subbands, a numbered problem is a whole band.
    """

    def __init__(self, file: ChannelFile, streams: int | None, divided: bool) -> None:
        self.file, self.streams = file, streams
        self._numbers: np.ndarray = np.arange(file.layout.problems)
        if file.layout.subband:
            self._numbers = self._numbers.reshape(-1, file.layout.batch_shape[-1])
        count = len(self._numbers)
        self._ranges = {"train": range(0), "validation": range(0), "test": range(count)}
        if not divided:
            return
        if count < 3:
            raise InputError(f"{file.where} has {count} problems; splitting it needs at least 3")
        groups = first if (first := file.layout.batch_shape[0]) >= 3 else count
        held = max(groups // 10, 1) * (count // groups)
        self._ranges = {
            "train": range(count - 2 * held),
            "validation": range(count - 2 * held, count - held),
            "test": range(count - held, count),
        }

    def available(self, split: Split) -> int:
        return len(self._ranges[split])

    def problems(self, split: Split, indices: Sequence[int]) -> Problem:
        return self.file.problems(self.numbers(split, indices))

    def numbers(self, split: Split, indices: Sequence[int]) -> np.ndarray:
        """Where these problems are in the file."""
        numbers = self._ranges[split]
        if split == "train":
            places = (divmod(index, len(numbers)) for index in indices)
            indices = [_shuffled(len(numbers), epoch)[place] for epoch, place in places]
        return self._numbers[[numbers[index] for index in indices]]


@functools.lru_cache(maxsize=4)
def _shuffled(count: int, epoch: int) -> np.ndarray:
    return np.random.default_rng(epoch).permutation(count)
