"""Set-ups outside the paper's regime, with their first slots."""

import torch

import torchura as ura
from tests.helpers import batch

SETUPS = {
    "one_cell": lambda: (ura.scenarios.one_cell(), False),
    "few_antennas": lambda: (ura.scenarios.one_cell(antennas=4), False),
    "overloaded": lambda: (ura.Scenario([[1]], 48 / 512, 512, 32, 32, 1 / 32), True),
    "short_wyner": lambda: (ura.scenarios.wyner(6, length=64, codewords=128), False),
    "benchmark": lambda: (ura.Scenario([[1]], 0.1, 500, 250, 1, 2e-5, real=True), False),
    "square": lambda: (ura.Scenario([[1]], 0.5, 8, 8, 1, 0.01, real=True), True),
}


def setup(name, slots):
    """The scenario, its codebook, and y, x and active."""
    scenario, unit_norm = SETUPS[name]()
    codebook = ura.GaussianCodebook(scenario, unit_norm=unit_norm)
    return scenario, codebook, *batch(scenario, codebook, slots)


def equal_error(llr, active):
    """The error rate at the common threshold where MD = FA."""
    ordered = active.flatten()[llr.flatten().argsort()]
    md, fa = ordered.cumsum(0) / ordered.sum(), 1 - (~ordered).cumsum(0) / (~ordered).sum()
    return float(torch.maximum(md, fa).min())
