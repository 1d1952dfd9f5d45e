"""Write a denoiser, train it, save it and load it again. The library derives its Onsager term.

python train/custom_denoiser.py --out runs/custom
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

import torchura as ura
from torchura.training import TrainingOptions, train


class EnergyGate(nn.Module):
    """Knows nothing of the network: it learns from a row's sorted SNRs how far to trust each antenna."""

    def __init__(self, antennas: int, hidden: int = 16) -> None:
        super().__init__()
        self.decide = nn.Sequential(nn.Linear(antennas, hidden), nn.Tanh(), nn.Linear(hidden, 1))
        self.shrink = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def forward(self, r: Tensor, noise_var: Tensor) -> ura.Denoised:
        snr = (r.real.square() + r.imag.square()) / noise_var[..., None, :]
        level = snr.log1p()
        llr = snr.sum(-1) - 2.5 * r.shape[-1] + self.decide(level.sort(-1).values)[..., 0]
        weight = torch.sigmoid(1 + level + self.shrink(level[..., None])[..., 0])
        return ura.Denoised(torch.sigmoid(llr - 2)[..., None] * weight * r, llr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/custom"))
    parser.add_argument("--steps", type=int, default=200)
    arguments = parser.parse_args()

    torch.manual_seed(0)
    scenario = ura.scenarios.wyner(-3, length=128, codewords=128, channel=ura.Fading(shadowing_db=6))
    codebook = ura.GaussianCodebook(scenario, seed=0)
    detector = ura.AMP(scenario, codebook, iterations=5, denoiser=EnergyGate(scenario.total_antennas))
    train(detector, arguments.out, TrainingOptions(steps=arguments.steps, batch_size=8), progress=True)

    ura.save(detector, arguments.out / "model.pt")
    loaded = ura.load(arguments.out / "model.pt", allow=[EnergyGate])
    print(ura.evaluate(loaded, ura.SlotDataset(scenario, codebook, size=128)))


if __name__ == "__main__":
    main()
