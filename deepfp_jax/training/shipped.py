"""The settings that trained each file in `pretrained/`, beyond its method's defaults."""

Recipe = dict[str, str | float]

_LONG: Recipe = {"features": "paper", "batch_size": 200}
_ONE = _LONG | {"cells": 1, "steps": 5040, "validation_size": 1000, "validate_every": 140}
_SEVEN = _LONG | {"cells": 7, "steps": 1680, "validation_size": 250, "validate_every": 42}
_MORE: Recipe = {"learning_rate": 0.002}
_PLAIN = _MORE | {"plain_gradient": True}

# The paper's literal network, by the name of each run's folder in `runs/`.
LITERAL_RUNS: dict[str, Recipe] = {
    "one-paper-lambda": _ONE | {"features": "paper-lambda", "labels": 35_000},
    "one-paper": _ONE | {"labels": 35_000},
    "one-paper-more": _ONE | {"init_from": "runs/one-paper"} | _MORE,
    "one-paper-plain": _ONE | {"init_from": "runs/one-paper"} | _PLAIN,
    "seven-paper": _SEVEN | {"init_from": "runs/one-paper", "stage": "hybrid", "labels": 1000},
    "seven-paper-plain": _SEVEN | _PLAIN | {"init_from": "runs/seven-paper", "steps": 1302},
}

RECIPES: dict[str, Recipe] = {
    "deepfp-plus": {"method": "deepfp-plus"},
    "deepfp-7-cells": {"cells": 7},
    "deepfp-1-cell": {"cells": 1, "steps": 4000, "validation_size": 512},
    "deepfp-literal-7-cells": LITERAL_RUNS["seven-paper-plain"],
    "deepfp-literal-1-cell": LITERAL_RUNS["one-paper-plain"],
    "fastfp-dnn": {"method": "fastfp-dnn", "validation_size": 16},
    "gcn-wmmse": {"method": "gcn-wmmse", "validation_size": 32},
    "iaidnn": {"method": "iaidnn"},
}
