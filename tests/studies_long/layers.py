"""`make layers`: what learned scalars and mixed kinds of layer are worth on a short code with path loss."""

import tempfile
import warnings

import torch

import torchura as ura
from tests.detectors.setups import equal_error
from tests.helpers import batch, nmse_db
from torchura.training import TrainingOptions, train

SLOTS = 1024
OPTIONS = TrainingOptions(steps=200, batch_size=32, learning_rate=0.03)


def main():
    warnings.filterwarnings("ignore", category=ura.TorchuraWarning)
    scenario = ura.scenarios.one_cell(users=300, length=20, antennas=8)
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)

    def stack(amp, ep=0, *, trained=False):
        layers = [ura.AMPLayer(scenario, codebook, damping=0.5, learn_scalars=trained) for _ in range(amp)]
        layers += [ura.EPLayer(scenario, codebook, damping=0.3) for _ in range(ep)]
        network = ura.Unfolded(scenario, codebook, layers)
        if trained:
            with tempfile.TemporaryDirectory() as folder:
                train(network, folder, OPTIONS)
        return network

    detectors = {
        "10 AMP layers, damping 0.5": stack(10),
        f"The same, trained for {OPTIONS.steps} steps": stack(10, trained=True),
        "`AMP` with 50 iterations and its safeguards": ura.AMP(scenario, codebook, 50),
        "6 trained AMP layers, then 3 EP layers": stack(6, 3, trained=True),
        "`EP` with 9 iterations": ura.EP(scenario, codebook, 9),
        "`EP` with its default of 20": ura.EP(scenario, codebook),
    }
    y, x, active = batch(scenario, codebook, SLOTS)
    print("| Detector | NMSE (dB) | Errors |\n| --- | --- | --- |")
    for name, detector in detectors.items():
        with torch.no_grad():
            estimate = detector(y)
        row = f"| {name} | {nmse_db(estimate.x, x):.1f} | {equal_error(estimate.llr, active):.1%} |"
        print(row.replace(" -", " −"), flush=True)


if __name__ == "__main__":
    main()
