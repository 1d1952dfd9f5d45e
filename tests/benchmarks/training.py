"""One training step on `spread`: through the whole detector, with a compiled denoiser, and decoupled."""

import shutil

import torch

import torchura as ura
from tests.benchmarks.timing import race, show
from torchura.training import channel_loss, detection_loss
from torchura.training.objectives.decoupled import denoised_along_state_evolution

SLOTS, LAYERS = 8, 8


def backward(pairs):
    sum(channel_loss(estimate, slot.x) + detection_loss(estimate, slot.active) for estimate, slot in pairs).backward()


def steps_with(kind, scenario, codebook, slot):
    eager, compiled = (ura.AMP(scenario, codebook, LAYERS, kind(scenario), learn_scalars=True) for _ in range(2))
    steps = {
        "eager": lambda: backward([(eager(slot.y), slot)]),
        "decoupled": lambda: backward(denoised_along_state_evolution(eager, slot)),
    }
    if shutil.which("c++"):
        torch.compiler.reset()  # or the sizes of earlier cases would make it compile for any size
        compiled.denoiser.compile()
        steps["compiled"] = lambda: backward([(compiled(slot.y), slot)])
    return steps


def run():
    scenario = ura.scenarios.spread()
    codebook = ura.GaussianCodebook(scenario)
    slot = ura.SlotDataset(scenario, codebook).batch(range(SLOTS))
    for kind in (ura.NeuralDenoiser, ura.GaussianMixture, ura.SharedDenoiser):
        times = race(**steps_with(kind, scenario, codebook, slot))
        show(
            f"Training step, {kind.__name__}", ", ".join(f"{name} {1e3 * each:.0f} ms" for name, each in times.items())
        )


if __name__ == "__main__":
    run()
