"""The least total power that meets every floor, `min_rate`, within all budgets and limits.

No choice of weights leads there, so only `duality` pursues it. Layers that run before it see a sum
rate with floors, and so hand it a start that meets them.
"""

from deepfp_jax.objectives.sum_rate import SumRate


class MinPower(SumRate):
    saves_power = True


OBJECTIVE = MinPower()
