"""Learn the traffic with a network that is told nothing of its law, and set it beside the exact model.

    python train/learned_traffic.py markov --out runs/markov
    python train/learned_traffic.py groups --out runs/groups

A traffic model maps all LLRs to each codeword's prior log odds. It must leave that codeword's own LLR out, or the
detector would count it twice.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchura as ura
from torchura.training import TrainingOptions, train

USUAL = -2.2  # the log odds of an activity of 0.1, at which both networks start


class Recurrent(nn.Module):
    """A GRU that follows each codeword over the slots of a sequence. A slot's prior rests on those before it."""

    def __init__(self, hidden: int = 4):
        super().__init__()
        self.cell, self.head = nn.GRUCell(1, hidden), nn.Linear(hidden, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.constant_(self.head.bias, USUAL)

    def forward(self, llr):
        by_slot = llr.asinh().movedim(-2, 0)
        states = [llr.new_zeros(by_slot[0].numel(), self.cell.hidden_size)]
        for slot in by_slot[:-1]:
            states.append(self.cell(slot.reshape(-1, 1), states[-1]))
        return self.head(torch.stack(states)).view(by_slot.shape).movedim(0, -2)


class Convolution(nn.Module):
    """A convolution over blocks of codewords, in which each codeword sees all others of its block."""

    def __init__(self, block: int = 16):
        super().__init__()
        self.register_buffer("levels", torch.tensor([0.0, 2.0, 6.0]))
        self.weight = nn.Parameter(torch.zeros(block, len(self.levels), block))
        self.bias = nn.Parameter(torch.tensor(USUAL))

    def forward(self, llr):
        block = len(self.weight)
        features = (llr.reshape(-1, 1, llr.shape[-1]) - self.levels[:, None]).sigmoid()
        others = self.weight * (1 - torch.eye(block, device=llr.device))[:, None]
        return nn.functional.conv1d(features, others, stride=block).mT.reshape(llr.shape) + self.bias


# The true traffic, the network, and the items of a batch.
CASES = {"markov": (ura.Markov(stay=0.82, slots=8), Recurrent, 2), "groups": (ura.Groups(size=4), Convolution, 32)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES, nargs="?", default="markov")
    parser.add_argument("--out", type=Path, default=Path("runs/traffic"))
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--slots", type=int, default=2048)
    arguments = parser.parse_args()
    law, network, batch_size = CASES[arguments.case]

    torch.manual_seed(0)
    assumed = ura.Scenario([[1.0]], 0.1, codewords=512, length=96, antennas=2, noise_var=0.01)
    truth, codebook = assumed.replace(traffic=law), ura.GaussianCodebook(assumed, unit_norm=True)
    learned = ura.AMP(assumed, codebook, 20, damping=0.3, traffic=network())
    options = TrainingOptions(steps=arguments.steps, batch_size=batch_size, learning_rate=0.05, validation_slots=16)
    train(learned, arguments.out, options, scenario=truth, progress=True)
    ura.save(learned, arguments.out / "model.pt")

    detectors = {
        "Independent codewords": ura.AMP(assumed, codebook, 20, damping=0.3),
        f"A learned {network.__name__}": learned,
        "The exact model": ura.AMP(truth, codebook, 20, damping=0.3),
    }
    slots = ura.SlotDataset(truth, codebook, max(1, arguments.slots // (truth.sequence or 1)))
    for name, detector in detectors.items():
        report = ura.evaluate(detector, slots, theory=False, decision="map")
        nmse, errors = (report.metrics[each].empirical for each in ("nmse", "equal_error"))
        print(f"{name:24} NMSE {10 * torch.tensor(nmse).log10():5.1f} dB  errors at MD = FA {errors:.2%}")
