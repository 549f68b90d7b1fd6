"""The settings that trained each file in `pretrained/`, beyond its method's defaults."""

RECIPES: dict[str, dict[str, str | int]] = {
    "deepfp-plus": {"method": "deepfp-plus"},
    "deepfp-7-cells": {"cells": 7},
    "deepfp-1-cell": {"cells": 1, "steps": 4000, "validation_size": 512},
    "fastfp-dnn": {"method": "fastfp-dnn", "validation_size": 16},
    "gcn-wmmse": {"method": "gcn-wmmse", "validation_size": 32},
    "iaidnn": {"method": "iaidnn"},
}
