"""Let a network of your own see directions: a learned unitary basis in front of the layers.

    python train/beams.py --out runs/beams

In the right basis, a user's power lies in a few beams. Each beam then counts as a radio unit of one antenna, and a
denoiser that sees only powers can tell where a user stands. The basis starts as the identity, and is told nothing of
the array.
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchura as ura
from torchura.training import TrainingOptions, train


class Beams(ura.Detector):
    """Turns y into beams, decodes those, and turns the channels back."""

    def __init__(self, scenario, codebook, depth=8, profiles=32):
        super().__init__(scenario, codebook)
        size = scenario.total_antennas
        gains = scenario.gains.repeat_interleave(scenario.antennas, dim=1)
        by_beam = scenario.replace(gains=gains, antennas=1, channel=ura.Fading())
        layer = ura.AMPLayer(by_beam, codebook, ura.GaussianMixture(by_beam, profiles))
        self.network = ura.Unfolded(by_beam, codebook, [layer] * depth)
        self.angles = nn.Parameter(torch.zeros(size, size))

    def basis(self):
        """The exponential of a skew-Hermitian matrix is unitary, so the noise stays white."""
        return torch.matrix_exp(torch.complex(self.angles - self.angles.T, self.angles + self.angles.T) / 2)

    def forward(self, y):
        basis = self.basis()
        estimate = self.network(self.received(y) @ basis)
        return ura.Estimate(estimate.x @ basis.mH, estimate.llr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/beams"))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--slots", type=int, default=512)
    arguments = parser.parse_args()

    scenario = ura.Scenario([[1.0]], 0.1, codewords=256, length=48, antennas=32, noise_var=0.5, channel=ura.Rays())
    codebook = ura.GaussianCodebook(scenario, unit_norm=True)
    beams = Beams(scenario, codebook)
    detectors = {
        "A learned basis": beams,
        "Bayes AMP": ura.AMP(scenario, codebook, 8),
        "Bayes AMP, mean covariance": ura.AMP(
            scenario, codebook, 8, ura.BernoulliGaussian(scenario, full_covariance=True)
        ),
        "Bayes EP": ura.EP(scenario, codebook),
    }

    options = TrainingOptions(steps=arguments.steps, batch_size=8, learning_rate=0.05, validate_every=250)
    train(beams, arguments.out, options, progress=True, baseline=detectors["Bayes AMP"])
    ura.save(beams, arguments.out / "model.pt")

    slots = ura.SlotDataset(scenario, codebook, arguments.slots)
    for name, detector in detectors.items():
        report = ura.evaluate(detector, slots, theory=False, decision="map")
        nmse, errors = (report.metrics[each].empirical for each in ("nmse", "equal_error"))
        print(f"{name:28} NMSE {10 * torch.tensor(nmse).log10():5.1f} dB  errors at MD = FA {errors:5.1%}")
