"""The settings that trained each file in `pretrained/`, beyond its method's defaults."""

Recipe = dict[str, str | float]

_LITERAL: Recipe = {"features": "paper", "batch_size": 200}
_ONE = _LITERAL | {"cells": 1, "steps": 5040, "validation_size": 1000, "validate_every": 140}
_SEVEN = _LITERAL | {"cells": 7, "steps": 1680, "validation_size": 250, "validate_every": 42}
_PLAIN: Recipe = {"learning_rate": 0.002, "plain_gradient": True}
# The authors' rate, their 11 supervised batches, and 12 million problems in all.
_AS_THE_AUTHORS = _ONE | _PLAIN | {"learning_rate": 0.00138}

# The runs that led to the models with the paper's literal input, by their folders in `runs/`.
LITERAL_RUNS: dict[str, Recipe] = {
    "one-paper": _ONE | {"labels": 35_000},
    "one-paper-plain": _ONE | {"init_from": "runs/one-paper"} | _PLAIN,
    "one-paper-brief": _AS_THE_AUTHORS
    | {"stage": "supervised", "steps": 11, "labels": 2200, "validate_every": 11},
    "one-paper-long": _AS_THE_AUTHORS
    | {"init_from": "runs/one-paper-brief", "steps": 59_989, "validate_every": 1000},
    "seven-paper": _SEVEN | {"init_from": "runs/one-paper", "stage": "hybrid", "labels": 1000},
    "seven-paper-plain": _SEVEN | _PLAIN | {"init_from": "runs/seven-paper", "steps": 1302},
}

RECIPES: dict[str, Recipe] = {
    "deepfp-plus": {"method": "deepfp-plus"},
    "deepfp-7-cells": {"cells": 7},
    "deepfp-1-cell": {"cells": 1, "steps": 4000, "validation_size": 512},
    "deepfp-literal-7-cells": LITERAL_RUNS["seven-paper-plain"],
    "deepfp-literal-1-cell": LITERAL_RUNS["one-paper-plain"],
    "deepfp-literal-1-cell-long": LITERAL_RUNS["one-paper-long"],
    "fastfp-dnn": {"method": "fastfp-dnn", "validation_size": 16},
    "gcn-wmmse": {"method": "gcn-wmmse", "validation_size": 32},
    "iaidnn": {"method": "iaidnn"},
}
