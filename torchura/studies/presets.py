"""Configs that go by a name, so that an installed copy needs no files."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "wyner": {"scenario": {"kind": "wyner"}, "detector": {"iterations": 20}},
    "hexagonal": {"scenario": {"kind": "hexagonal"}, "detector": {"iterations": 10}},
    "spread": {"scenario": {"kind": "spread"}, "detector": {"iterations": 8}, "evaluation": {"slots": 1024}},
    "prach": {
        "scenario": {"kind": "prach"},
        "codebook": {"kind": "prach", "shift": 23},
        "detector": {"iterations": 10, "denoiser": {"kind": "matched"}},
        # The preambles are not independent, so thresholds from theory would miss the target.
        "evaluation": {"slots": 256, "decision": {"fa": 0.001}, "always_calibrate": True, "calibration_slots": 256},
    },
}

_CLASSICAL_START = {"denoiser": {"kind": "bernoulli_gaussian", "learnable": True}, "learn_scalars": True}

# For training, a preset's classical detector gives way to one with parameters.
TRAINING_PRESETS: dict[str, dict[str, Any]] = {
    "wyner": {
        "detector": {"iterations": 20, **_CLASSICAL_START},
        "training": {
            "steps": 100,
            "batch_size": 4,
            "learning_rate": 0.001,
            "validate_every": 25,
            "validation_slots": 16,
        },
    },
    "hexagonal": {
        "detector": {"iterations": 4, **_CLASSICAL_START},
        "training": {"steps": 50, "batch_size": 1, "learning_rate": 0.001, "validate_every": 25, "validation_slots": 4},
    },
    "spread": {
        "detector": {"iterations": 8, "denoiser": {"kind": "neural"}, "learn_scalars": True},
        "training": {
            "schedule": "decoupled",
            "end_to_end_share": 0.2,
            "steps": 600,
            "batch_size": 8,
            "learning_rate": 0.02,
            "detection_weight": 2,
            "validate_every": 200,
        },
    },
    "prach": {
        "detector": {"iterations": 5, "denoiser": {"kind": "matched"}, "learn_scalars": True},
        "training": {"steps": 50, "batch_size": 4, "learning_rate": 0.01},
    },
}
