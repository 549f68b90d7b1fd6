"""From the user's channel options to sources of problems."""

from deepfp_jax.conditions import POWER
from deepfp_jax.errors import InputError, require_count
from deepfp_jax.scenarios import mixed, mixed_conditions
from deepfp_jax.sources.base import Source
from deepfp_jax.sources.conditioned import Conditioned
from deepfp_jax.sources.file_source import FileSource, describe, open_with_options
from deepfp_jax.sources.neighbourhoods import Neighbourhoods
from deepfp_jax.sources.options import (
    MIXED,
    BandOptions,
    ChannelOptions,
    ConditionOptions,
    EstimateOptions,
    given,
    refuse,
    with_values,
)
from deepfp_jax.sources.simulated import (
    BandSource,
    MixedConditionsSource,
    MixedSource,
    ScenarioSource,
)
from deepfp_jax.system import terminal


def select(
    options: ChannelOptions,
    seed: int,
    split_file: bool,
    conditions: ConditionOptions = ConditionOptions(),
    band: BandOptions = BandOptions(),
    estimates: EstimateOptions = EstimateOptions(),
) -> Source:
    """With `split_file`, a file's problems are divided into the splits; otherwise all are tests."""
    require_count("seed", seed, least=0)
    if conditions.subband is not None:
        require_count("subband", conditions.subband)
    if conditions.objective == POWER:
        raise InputError(
            f"methods are compared by their rates, which {POWER} fixes; use deepfp solve for it"
        )
    estimator = estimates.build()
    source: Source
    if options.data is None:
        refuse(options.file, "without --data")
        scenario = options.simulated.build(options.levels)
        drawn = (scenario, seed, options.streams, options.joint.rule(scenario))
        wide = band.build(conditions.subband)
        source = BandSource(*drawn, band=wide) if wide else ScenarioSource(*drawn)
    else:
        refuse(options.simulated, "with --data")
        refuse(band, "with --data")
        file = open_with_options(
            options.data, options.levels, options.file, conditions, options.joint, singly=True
        )
        terminal.say(describe(file))
        source = FileSource(file, options.streams, split_file)
    if estimator or given(conditions):
        return Conditioned(source, conditions, estimator, seed)
    return source


def select_for_training(
    options: ChannelOptions, seed: int, neighbourhood: int | None = None
) -> list[Source]:
    """One source per shape of problem. Training takes them in turn."""
    scenario = options.simulated.scenario
    if scenario not in MIXED:
        source = select(options, seed, split_file=True)
        return [source if neighbourhood is None else Neighbourhoods(source, neighbourhood, seed)]
    if neighbourhood is not None:
        raise InputError(
            f"the networks of the {scenario} scenario are small already; with --neighbourhood, "
            "give --scenario or --data"
        )
    refuse(with_values(options, {"scenario": None}), f"with the {scenario} scenario")
    if scenario == "mixed":
        return [MixedSource(part, seed) for part in range(len(mixed.SHAPES))]
    return [MixedConditionsSource(part, seed) for part in range(len(mixed_conditions.PARTS))]
