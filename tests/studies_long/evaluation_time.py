"""`make evaluation_time`: what `evaluate` costs beyond decoding, in seconds."""

import time
import warnings

import numpy as np
import torch

import torchura as ura
from torchura.evaluation.batches import batch_size_for

REPEATS = 3


def short_code(length):
    scenario = ura.scenarios.wyner(-3, length=length, codewords=2 * length)
    return ura.AMP(scenario, ura.GaussianCodebook(scenario), 20), scenario


def many_radio_units():
    rng = np.random.default_rng(0)
    metres = np.hypot(np.linalg.norm(1000 * (rng.random((100, 1, 2)) - rng.random((100, 2))), axis=-1), 10)
    scenario = ura.Scenario(10 ** (6.35 - 3.67 * np.log10(metres)), 0.1, 1, 20, 4, 5e-4)
    return ura.AMP(scenario, ura.GaussianCodebook(scenario), 20), scenario


def shadowed():
    scenario = ura.Scenario(10 ** -np.random.default_rng(0).random((16, 4)), 0.04, 32, 128, 26, 1e-2)
    return ura.AMP(scenario, ura.GaussianCodebook(scenario), 5), scenario.replace(channel=ura.Fading(shadowing_db=4))


def times(detector, truth, count):
    """Decoding alone, `evaluate` without theory, and with it: the least of a few turns each."""
    slots, size = ura.SlotDataset(truth, detector.codebook, count), batch_size_for(detector)
    signals = slots.batch(range(count)).y.split(size)
    jobs = (
        torch.no_grad()(lambda: [detector(y).llr for y in signals]),
        lambda: ura.evaluate(detector, slots, decision="map", theory=False),
        lambda: ura.evaluate(detector, slots, decision="map"),
    )
    return np.min([[seconds(job) for job in jobs] for _ in range(REPEATS)], axis=0)


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main():
    warnings.simplefilter("ignore", ura.TorchuraWarning)
    print("| Case | Slots | Decoding | `theory=False` | Default |\n" + "| --- " * 5 + "|")
    for name, case, count in (
        ("`wyner`, L = 64", short_code(64), 4096),
        ("`wyner`, L = 128", short_code(128), 2048),
        ("100 users, 100 radio units", many_radio_units(), 8),
        ("Shadowing, 104 antennas", shadowed(), 8),
    ):
        print(f"| {name} | {count} |", " | ".join(f"{each:.2f} s" for each in times(*case, count)), "|", flush=True)


if __name__ == "__main__":
    main()
