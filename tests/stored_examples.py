"""Writes the examples in data/v3 and data/v4 that do not exist yet: python -m tests.stored_examples

An example that exists is never written again. It shows that a later release still reads what this one wrote.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import torchura as ura
from tests.helpers import DATA, batch, perturbed
from torchura.cli import main

V2, V3, V4 = DATA / "v2", DATA / "v3", DATA / "v4"
OWN = "tests.io.own_classes"
ALLOWED = [f"{OWN}:{name}" for name in ("ScaledAMP", "Signs", "Steady")]
FLAT = {"kind": "wyner", "length": 24, "codewords": 12, "snr_db": 3}
PRACH = {"kind": "prach", "snr_db": 6, "codewords": 6, "antennas": 1, "activity": 0.3}
MODELS = {
    "pursuit": {
        "scenario": PRACH | {"delays": {"paths": [0, 0.4], "latest": 2, "frequency_spread": 0.1}},
        "codebook": {"kind": "prach", "shift": 23},
        "detector": "pursuit",
    },
    "covariance": {"scenario": FLAT, "detector": {"kind": "covariance", "iterations": 3}},
    "counted": {
        "scenario": FLAT | {"channel": {"collisions": True, "count_law": [0.5, 0.3, 0.2]}},
        "detector": {"kind": "ep", "iterations": 3, "denoiser": {"kind": "matched", "components": 4}},
    },
    "shared": {"scenario": FLAT, "detector": {"iterations": 2, "denoiser": {"kind": "shared", "trained_antennas": 4}}},
}
LAYERS = [
    {"kind": "amp", "repeat": 2, "learn_scalars": True, "learn_filter": True, "denoiser": "shared"},
    {"kind": "vamp", "damping": 0.2},
    {"kind": "ep", "damping": 0.5, "relax_damping": True},
]
MODELS_OF_V4 = {
    "unfolded": {"scenario": FLAT, "detector": {"kind": "unfolded", "layers": LAYERS}},
    "markov": {"scenario": FLAT | {"traffic": {"kind": "markov", "stay": 0.8, "slots": 3, "causal": False}}},
    "groups": {"scenario": FLAT, "detector": {"kind": "ep", "iterations": 3, "traffic": {"kind": "groups", "size": 4}}},
    "directions": {
        "scenario": FLAT | {"antennas": 4, "channel": {"kind": "rays", "angles_deg": [[0, 30], [-30, 0]]}},
        "detector": {"iterations": 3, "denoiser": {"kind": "covariance_mixture", "components": 3, "rank": 2}},
    },
}
SIMULATED = ["wyner", "scenario.length=8", "scenario.codewords=4"]


def run(*arguments):
    with suppress(SystemExit):
        main([str(each) for each in arguments])


def write_missing():
    V4.mkdir(exist_ok=True)
    for name, config in (MODELS | MODELS_OF_V4).items():
        if not (path := (V3 if name in MODELS else V4) / f"model_{name}.pt").exists():
            experiment = ura.Experiment(config)
            detector, y = perturbed(experiment.detector, 0.05), experiment.slots[0].y
            ura.save(detector, path)
            np.savez(path.with_suffix(".npz"), y=y, llr=detector(y).llr.detach())
    if not (path := V3 / "model_rescaled.pt").exists():
        scenario = ura.scenarios.spread(codewords=2, length=16, antennas=1)
        codebook = ura.GaussianCodebook(scenario)
        scenario = ura.estimate_statistics(scenario, codebook, 100 * batch(scenario, codebook, 8).y, rounds=2)
        ura.save(detector := ura.AMP(scenario, codebook, 2), path)
        y = ura.SlotDataset(scenario, codebook)[0].y
        np.savez(path.with_suffix(".npz"), y=y, llr=detector(y).llr)
    if not (path := V3 / "decoder.pt").exists():
        code, scenario = ura.TreeCode(4, [0, 2, 3, 4]), ura.Scenario([[1]], 0.1, 16, 12, 4, 0.01)
        decoder = ura.MessageDecoder(ura.EP(scenario, ura.GaussianCodebook(scenario), 8), code)
        frame = ura.FrameDataset(scenario, decoder.codebook, code, users=2)[0]
        ura.save(decoder, path)
        np.savez(path.with_suffix(".npz"), y=frame.y, bits=decoder(frame.y).bits)
    if not (V3 / "report.json").exists():
        scenario = ura.scenarios.wyner(6, length=32, codewords=16)
        detector = ura.AMP(scenario, ura.GaussianCodebook(scenario), 5)
        ura.evaluate(detector, ura.SlotDataset(scenario, detector.codebook, 64), rare=True).save(V3, formats=[])
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        if not (V3 / "detections.npz").exists():
            np.save(out / "y.npy", 100 * np.load(V3 / "model_shared.npz")["y"])
            run("detect", V3 / "model_shared.pt", "--input", out / "y.npy", "--out", out / "run")
            shutil.copy(out / "run" / "detections.npz", V3)
        if not (V3 / "slots.npz").exists():
            run("simulate", *SIMULATED, "--slots", 2, "--out", out / "slots")
            shutil.copy(out / "slots" / "test.npz", V3 / "slots.npz")


if __name__ == "__main__":
    write_missing()
