"""From the user's channel options to sources of problems."""

from pathlib import Path

from deepfp_jax.errors import require_count
from deepfp_jax.scenarios import mixed
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.file_source import FileSource, describe, open_with_options
from deepfp_jax.sources.options import ChannelOptions, refuse, with_values
from deepfp_jax.sources.simulated import MixedSource, ScenarioSource
from deepfp_jax.system import terminal


def select(options: ChannelOptions, seed: int, split_file: bool) -> Source:
    """With `split_file`, a file's problems are divided into the splits; otherwise all are tests."""
    require_count("seed", seed, least=0)
    if options.data is None:
        refuse(options.file, "without --data")
        return ScenarioSource(options.simulated.build(options.levels), seed, options.streams)

    refuse(options.simulated, "with --data")
    file = open_with_options(Path(options.data), options.levels, options.file)
    terminal.say(describe(file))
    return FileSource(file, options.streams, split_file)


def select_for_training(options: ChannelOptions, seed: int) -> list[Source]:
    """One source per shape of problem. Training takes them in turn."""
    if options.simulated.scenario != "mixed":
        return [select(options, seed, split_file=True)]
    refuse(with_values(options, {"scenario": None}), "with the mixed scenario")
    return [MixedSource(part, seed) for part in range(len(mixed.SHAPES))]
