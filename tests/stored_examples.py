"""Writes the examples in data/v2 that do not exist yet: python -m tests.stored_examples

An example that exists is never written again. It shows that a later release still reads what this one wrote.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

import torchura as ura
from tests.helpers import DATA, perturbed, randn
from torchura.cli import main

V2 = DATA / "v2"
OWN = "tests.io.own_classes"
ALLOWED = [f"{OWN}:{name}" for name in ("ScaledAMP", "Signs", "Steady")]
FLAT = {"kind": "wyner", "length": 24, "codewords": 12, "snr_db": 3}
PRACH = {"kind": "prach", "snr_db": 6, "codewords": 6, "antennas": 1, "activity": 0.3}
CORRELATED = {"kind": "cell_free", "users": 12, "radio_units": 2, "antennas": 2, "length": 16, "side": 200}
MODELS = {
    "ep": {
        "scenario": CORRELATED | {"channel": {"angular_spread_deg": 15}},
        "codebook": "qpsk",
        "detector": {"kind": "ep", "iterations": 3, "damping": 0.2, "denoiser": {"full_covariance": True}},
    },
    "shared": {
        "scenario": FLAT | {"delays": {"paths": [0, 1]}},
        "detector": {"iterations": 2, "damping": 0.1, "denoiser": "shared", "learn_scalars": True},
    },
    "matched": {
        "scenario": PRACH | {"delays": {"paths": [0, 0.4], "latest": 2}},
        "codebook": {"kind": "prach", "root_index": 3, "shift": 23},
        "detector": {"iterations": 3, "damping": 0.3, "denoiser": {"kind": "matched", "components": 16}},
    },
    "correlator": {"scenario": PRACH, "codebook": {"kind": "prach", "shift": 23}, "detector": "correlator"},
    "own": {
        "scenario": FLAT | {"channel": f"{OWN}:Steady"},
        "codebook": f"{OWN}:Signs",
        "detector": {"kind": f"{OWN}:ScaledAMP", "gain": 0.9, "iterations": 2, "damping": 0.0},
    },
    "bank": {
        "scenario": FLAT | {"channel": {"kind": "bank", "vectors": randn(5, 4)}},
        "codebook": {"kind": "dense", "matrix": randn(24, 24, dtype=torch.complex64) / 24**0.5},
        "detector": {"kind": "separated", "iterations": 2, "damping": 0.0},
    },
}


def write_missing():
    for name, config in MODELS.items():
        if not (path := V2 / f"model_{name}.pt").exists():
            experiment = ura.Experiment(config)
            detector, y = perturbed(experiment.detector, 0.05), experiment.slots[0].y
            ura.save(detector, path)
            np.savez(path.with_suffix(".npz"), y=y, llr=detector(y).llr.detach())
    if not (V2 / "detections.npz").exists():
        with tempfile.TemporaryDirectory() as out:
            with suppress(SystemExit):
                main(["detect", str(V2 / "model_matched.pt"), "--input", str(V2 / "model_matched.npz"), "--out", out])
            shutil.copy(Path(out) / "detections.npz", V2)


if __name__ == "__main__":
    write_missing()
