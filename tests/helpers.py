"""What several test files share."""

import json
import math
import socket
from pathlib import Path

import torch
from torch import nn

import torchura as ura

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
# Float64 values from an independent implementation of the theory.
REFERENCE = json.loads((DATA / "reference.json").read_text())
SMALL = ["scenario.length=64", "scenario.codewords=48", "scenario.snr_db=0"]


def reference_scenario(name):
    keys = ("gains", "activity", "codewords", "length", "antennas", "noise_var")
    return ura.Scenario(*(REFERENCE[name][key] for key in keys))


def small(**changes):
    """Unequal codebook sizes and activities, and a zero gain."""
    options = {
        "gains": [[1, 0.3, 0], [0.1, 0.7, 0.4]],
        "activity": [0.05, 0.15],
        "codewords": [60, 40],
        "length": 64,
        "antennas": 2,
        "noise_var": 0.02,
    }
    return ura.Scenario(**options | changes)


def batch(scenario, codebook, size=3, seed=1):
    return next(iter(torch.utils.data.DataLoader(ura.SlotDataset(scenario, codebook, size, seed), size)))


def nmse_db(estimate, x):
    return 10 * math.log10((estimate.detach() - x).abs().square().sum() / x.abs().square().sum())


def randn(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def perturbed(module, size=0.1):
    with torch.no_grad():
        for seed, parameter in enumerate(module.parameters()):
            parameter += size * randn(*parameter.shape, dtype=parameter.dtype, seed=seed)
    return module


def assert_close(actual, expected, rtol, atol=0.0):
    wide = torch.complex128
    actual, expected = torch.as_tensor(actual, dtype=wide), torch.as_tensor(expected, dtype=wide)
    torch.testing.assert_close(actual.detach(), expected.detach(), rtol=rtol, atol=atol)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Plain(nn.Module):
    """A built-in denoiser as a user's module that gives no Jacobian."""

    def __init__(self, scenario, full_covariance=False):
        super().__init__()
        self.inner = ura.BernoulliGaussian(scenario, learnable=True, full_covariance=full_covariance)
        self.full_covariance = full_covariance

    def forward(self, r, noise_var):
        return ura.Denoised(*self.inner(r, noise_var)[:2])


class Gate(nn.Module):
    """A user's denoiser with layers of its own."""

    def __init__(self, hidden: int = 4, dropout: float = 0.0):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Dropout(dropout), nn.Linear(hidden, 1))

    def forward(self, r, noise_var):
        snr = ((r * r.conj()).real / noise_var[..., None, :]).mean(-1, keepdim=True)
        llr = 2 * snr - 6 + self.net(snr.log1p())
        return ura.Denoised(llr.sigmoid() * r, llr[..., 0])
