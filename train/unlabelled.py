"""Learn a network from a recording of Y alone: no labels, no channels, and one number for all the gains.

python train/unlabelled.py --out runs/unlabelled
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch

import torchura as ura


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/unlabelled"))
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--slots", type=int, default=256)
    arguments = parser.parse_args()

    # A simulated network stands in for yours. Only its received signal is written down.
    network, recording = ura.scenarios.spread(), arguments.out.resolve() / "recording.npy"
    codebook = ura.GaussianCodebook(network, seed=0)
    recording.parent.mkdir(parents=True, exist_ok=True)
    slots = ura.SlotDataset(network, codebook, arguments.slots, split="train")
    np.save(recording, slots.batch(range(len(slots))).y)

    # The same keys make a YAML file for `torchura train`.
    config = {
        "scenario": {
            "gains": torch.full_like(network.gains, network.gains.mean()).tolist(),
            "activity": network.activity.tolist(),
            "codewords": network.codewords.tolist(),
            "length": network.length,
            "antennas": network.antennas,
            "noise_var": network.noise_var,
        },
        "codebook": {"kind": "gaussian", "seed": 0},
        "detector": {"iterations": 8, "denoiser": "neural"},
        "recorded": {"train": str(recording)},
        "training": {"steps": arguments.steps, "batch_size": 4, "learning_rate": 0.02},
    }
    experiment = ura.Experiment(config)
    print(experiment.train(arguments.out, progress=True))

    # A real recording allows no such check.
    test = ura.SlotDataset(network, codebook, arguments.slots)
    truth = ura.evaluate(experiment.detector, test, decision="map", theory=False).metrics
    nmse_db, errors = 10 * math.log10(truth["nmse"].empirical), truth["equal_error"].empirical
    print(f"\nOn fresh slots with labels, the true NMSE is {nmse_db:.2f} dB, and MD = FA at {errors:.2%}.")


if __name__ == "__main__":
    main()
