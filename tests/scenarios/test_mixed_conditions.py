import numpy as np
import pytest

from deepfp_jax import conditions, objectives
from deepfp_jax.scenarios import mixed_conditions
from deepfp_jax.sources.simulated import MixedConditionsSource

PARTS = range(len(mixed_conditions.PARTS))


@pytest.mark.parametrize(
    "number", sorted({mixed_conditions.PARTS.index(part) for part in mixed_conditions.PARTS})
)
def test_every_part_draws_valid_problems_whatever_the_batch(number):
    source = MixedConditionsSource(number, seed=0)
    problem, _, goal = source.case("train", range(8))
    problem.with_goal(min_rate=goal.get("min_rate"), max_rate=goal.get("max_rate"))
    assert problem.batch_shape in [(8,), (8, 1)]
    np.testing.assert_array_equal(source.problems("train", [5]).channels[0], problem.channels[5])
    assert not np.array_equal(source.problems("validation", [5]).channels[0], problem.channels[5])


def test_the_parts_cover_every_condition_and_close_users():
    parts = mixed_conditions.PARTS
    covered = {name for part in parts for name in part.conditions}
    assert covered | {"subband", "objective"} == set(conditions.ALL)
    assert {part.objective for part in parts} == set(objectives.TABLE) - {"min-power"}
    closest = max(PARTS, key=lambda number: parts[number].shape.close)
    rows = MixedConditionsSource(closest, 0).problems("train", range(500)).channels[:, 0, :2, 0, 0]
    cosine = abs(np.vecdot(rows[:, 0], rows[:, 1])) / (
        np.linalg.norm(rows, axis=-1).prod(-1) + 1e-30
    )
    assert (cosine > 0.95).mean() > 0.2
