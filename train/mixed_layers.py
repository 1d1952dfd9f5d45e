"""Build a network of AMP layers, a block of your own and EP layers; train it, and set it beside AMP and EP.

python train/mixed_layers.py --out runs/mixed
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchura as ura
from torchura.training import TrainingOptions, train


class Gate(nn.Module):
    """Scales each codeword's estimate by a learned function of its LLR. It starts as the identity."""

    def __init__(self, hidden: int = 8):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))
        nn.init.zeros_(self.net[-1].weight)
        nn.init.zeros_(self.net[-1].bias)

    def forward(self, y, state):
        factor = 1 + 0.1 * self.net(state.llr.asinh()[..., None]).tanh()
        return state.replace(x=factor * state.x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/mixed"))
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--slots", type=int, default=512)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    scenario = ura.scenarios.one_cell(users=300, length=20, antennas=8)
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    cheap = [ura.AMPLayer(scenario, codebook, damping=0.5, learn_scalars=True) for _ in range(6)]
    exact = [ura.EPLayer(scenario, codebook, damping=0.3) for _ in range(3)]
    network = ura.Unfolded(scenario, codebook, [*cheap, Gate(), *exact])

    options = TrainingOptions(steps=arguments.steps, batch_size=32, learning_rate=0.03, validate_every=100)
    train(network, arguments.out, options, progress=True)
    ura.save(network, arguments.out / "model.pt")

    detectors = {
        "6 AMP layers, a gate and 3 EP layers, trained": network,
        "The same layers, untrained": network.untrained(),
        "AMP, 50 iterations": ura.AMP(scenario, codebook, 50),
        "EP, 9 iterations": ura.EP(scenario, codebook, 9),
        "EP, 20 iterations": ura.EP(scenario, codebook),
    }
    slots = ura.SlotDataset(scenario, codebook, arguments.slots)
    for name, detector in detectors.items():
        report = ura.evaluate(detector, slots, theory=False)
        md, fa, nmse = (report.metrics[each].empirical for each in ("md", "fa", "nmse"))
        print(f"{name:46} MD {md:5.1%}  FA {fa:5.1%}  NMSE {10 * torch.tensor(nmse).log10():.1f} dB")
