"""Write a detector of your own, LISTA; then train it, save it, load it, and sweep it beside AMP.

python train/lista.py --out runs/lista
"""

import argparse
from pathlib import Path

import torch
from torch import nn

import torchura as ura
from torchura.training import TrainingOptions, train


class LISTA(ura.IterativeDetector):
    """R = X + W (Y − S X), then X = the rows of R shrunk by θ. W and each layer's θ are learned."""

    score_is_llr = False  # the score is the norm of a row

    def __init__(self, scenario, codebook, iterations=8):
        super().__init__(scenario, codebook, iterations)
        s = codebook.matrix.detach()
        self.weight = nn.Parameter(s.T.contiguous() / torch.linalg.matrix_norm(s, 2) ** 2)
        self.log_theta = nn.Parameter(torch.full((iterations,), -2.0))

    def start(self, problem):
        return problem.zeros()

    def step(self, t, problem, x):
        r = x + self.weight @ (problem.y - problem.s(x))
        norm = torch.linalg.vector_norm(r, dim=-1)
        x = r * (1 - self.log_theta[t].exp() / norm.clamp_min(1e-12)).relu()[..., None]
        return ura.Estimate(x, norm), x

    def default_threshold(self):
        return self.log_theta[-1].detach().exp().expand(self.scenario.locations)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/lista"))
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()

    scenario = ura.Scenario([[1]], activity=0.1, codewords=128, length=64, antennas=2, noise_var=1e-3, real=True)
    codebook = ura.GaussianCodebook(scenario)
    lista = LISTA(scenario, codebook)
    options = TrainingOptions(steps=arguments.steps, batch_size=64, detection_weight=0, validate_every=500)
    train(lista, arguments.out, options, progress=True)
    ura.save(lista, arguments.out / "model.pt")

    detectors = {"LISTA": ura.load(arguments.out / "model.pt", allow=[LISTA]), "AMP": ura.AMP(scenario, codebook, 8)}
    noise = {"scenario.noise_var": [1e-3, 1e-2, 3e-2]}
    rows = ura.sweep(scenario, noise, detectors=detectors, overrides=["evaluation.slots=256"])
    rows.save(arguments.out, overwrite=True)
    for row in rows:
        print(f"{row['detector']:5} noise {row['scenario.noise_var']:.0e}: NMSE {row['nmse_empirical']:.1e}")
