"""EP with default settings against a plain NumPy EP of 20 iterations."""

import torch

import torchura as ura
from tests.benchmarks.baseline import NumpyEP
from tests.benchmarks.speed import error_ratio
from tests.benchmarks.timing import race, show
from torchura._core.memory import hold_freed_memory

# The name, the scenario, the slots of a batch, and the target.
CASES = (
    ("EP on one_cell", ura.scenarios.one_cell(), 8, 2.6),
    ("EP on overloaded", ura.Scenario([[1]], 48 / 512, 512, 32, 32, 1 / 32), 32, 1.8),
    ("EP with L = 64, N = 2048 and 192 antennas", ura.Scenario([[1]], 60 / 2048, 2048, 64, 192, 1.0), 8, 4),
)


def case(name, scenario, slots, target):
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    y, x, _ = ura.SlotDataset(scenario, codebook).batch(range(slots))
    baseline, detector = NumpyEP(scenario, codebook.matrix.numpy()), ura.EP(scenario, codebook)
    t = race(baseline=lambda: baseline(y[0].numpy()), ep=lambda: detector(y))
    ratio = error_ratio(detector(y), baseline, y, x)
    show(name, f"{slots * t['baseline'] / t['ep']:.2f}×, MSE × {ratio:.4f}", f"{target}×")


def run():
    with torch.no_grad():
        for each in CASES:
            case(*each)


if __name__ == "__main__":
    hold_freed_memory()
    run()
