"""Classes as users write them."""

import enum
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchura as ura


class Mode(enum.Enum):
    SOFT = "soft"


class Range(NamedTuple):
    low: float
    high: Tensor


@dataclass(frozen=True, slots=True)
class Settings:
    range: Range
    mode: Mode = Mode.SOFT


def squash(value):
    return value.tanh()


class Matched(ura.Detector):
    """A matched filter with a learned score."""

    def __init__(self, scenario, codebook, scale: float = 1.0):
        super().__init__(scenario, codebook)
        self.scale = nn.Parameter(torch.tensor(scale))

    def forward(self, y):
        x = self.codebook.adjoint(y)
        return ura.Estimate(x, self.scale * x.abs().square().sum(-1) - 3)


class Hoarder(Matched):
    """Keeps every sort of attribute, and uses them."""

    def __init__(self, scenario, codebook):
        super().__init__(scenario, codebook)
        self.settings = Settings(Range(0.5, torch.tensor(2.0)))
        self.activation, self.squash, self.turn, self.home = nn.functional.gelu, squash, 1j, Path("a/b")
        self.memory = nn.GRU(1, 1, batch_first=True)
        self.attention = nn.TransformerEncoderLayer(2, 1, 4, dropout=0.0, batch_first=True)
        self.register_buffer("mixer", torch.eye(scenario.total_codewords).to_sparse())

    def forward(self, y):
        x, llr = super().forward(y)[:2]
        score = self.memory(llr[..., None])[0] + self.attention(llr[..., None].expand(-1, -1, 2)).sum(-1, keepdim=True)
        score = self.squash(self.activation(score[..., 0])) * self.settings.range.high
        return ura.Estimate(self.turn * x * score[..., None], (self.mixer @ llr.T).T)


class ScaledAMP(ura.AMP):
    def __init__(self, *arguments, gain: float = 1.0, **options):
        super().__init__(*arguments, **options)
        self.gain = gain

    def forward(self, y, **options):
        return super().forward(self.gain * y, **options)


class Signs(ura.Codebook):
    def __init__(self, scenario, phases: Tensor | None = None):
        super().__init__(scenario.length, scenario.total_codewords, real=False)
        if phases is None:
            phases = torch.randint(4, (self.length, self.size)) * torch.pi / 2
        self.register_buffer("phases", phases.float())

    def multiply(self, x):
        return self.matrix.to(x.dtype) @ x

    def multiply_adjoint(self, z):
        return self.matrix.mH.to(z.dtype) @ z

    def columns(self, index):
        return torch.exp(1j * self.phases[:, index]) / self.length**0.5


class Steady(ura.Channel):
    """No fading: only the phase is random."""

    def __init__(self, delays=(0,), level: float = 1.0):
        self.delays, self.level = delays, level

    def draw(self, scenario, location, rng):
        gains = self.level * scenario.gains[location].repeat_interleave(scenario.antennas, dim=1)
        return gains.sqrt() * torch.exp(2j * torch.pi * torch.from_numpy(rng.random(tuple(gains.shape))))
