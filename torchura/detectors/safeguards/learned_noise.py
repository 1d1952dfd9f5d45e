"""Noise that the scenario does not know: a wrong level, dead or noisy antennas, and jammed symbols.

The noise of symbol l at antenna f is taken to have the variance b_f·a_l. After each step, with E = Y − S X̂:

    a_l = the power of E in symbol l over that of the median symbol, or 1 if chance could explain it
    Y_l ← (S X̂)_l + E_l / √a_l            b_f = Σ_l |E_lf|² / a_l / (L − Σ_rows η′)

So a jammed symbol is filled in from the estimate, and the algorithm itself only has to heed the `antenna_noise`.
All arrays are real planes with one axis of slots.
"""

import math

import torch
from torch import Tensor

from torchura._core.planes import column_energy, entry_power, for_each_column
from torchura.detectors.layers.observation import Observation
from torchura.detectors.layers.state import Iterate
from torchura.detectors.safeguards.mismatch import SIGMAS

_FIRST_NOISE_SHARE = 0.3  # of the power. Too much noise is unlearned, but with too little, false users absorb it
_LEAST_JAMMING = 4.0  # for less noisy symbols, another attempt would gain under 1 dB for three times the steps
_LEAST_FREEDOM = 0.1  # of the symbols. With more users than symbols, the residual keeps hardly any noise
ONE_BIT_GAIN = math.sqrt(2 / math.pi)  # the share of a Gaussian signal's amplitude that its sign, at equal power, holds


def with_learned_noise(given: Observation, iterate: Iterate | None) -> Observation:
    """The `given` observation with the noise that this iterate leaves, or with a first guess."""
    y, length = given.y, given.y.shape[-1]
    with torch.no_grad():
        dead = torch.zeros_like(given.floor, dtype=torch.bool) if given.dead is None else given.dead
        sent = torch.zeros_like(y) if iterate is None else given.s.multiply(iterate.x.detach()).masked_fill(dead, 0)
        kept = jamming(y - sent, given.floor).rsqrt()[:, None, None]
        noise = column_energy((y - sent) * kept) / length
        if iterate is None or iterate.r is None:
            noise, left = _FIRST_NOISE_SHARE * noise, torch.ones_like(noise)
        else:
            slope = shrinkage(iterate.x, iterate.r).sum(-1).unflatten(1, (given.s.taps, -1)).sum(1)
            left = freedom(slope, length)
        margin = log_power_margin(length * left, y)
        noise = _shared(noise / left, ~dead.flatten(1), given.scenario.antennas, margin)
    return given._replace(y=y.where(kept == 1, sent + (y - sent) * kept), antenna_noise=for_each_column(noise))


def jamming(residual: Tensor, floor: Tensor) -> Tensor:
    """a [slots, L]."""
    _, antennas, parts, length = residual.shape
    powers = entry_power(residual) + floor.squeeze(-1)
    ratio = (powers / powers.mean(-1, keepdim=True)).mean(1)
    ratio = ratio / ratio.median(-1, keepdim=True).values
    # The cube root of a χ² variable is nearly normal. The median of few symbols is itself uncertain.
    shape = antennas * parts / 2
    limit = (1 + SIGMAS / (3 * math.sqrt(shape)) / (1 - 1 / (9 * shape))) ** 3 * (1 + 8 / length)
    return torch.threshold(ratio.nan_to_num(1), max(limit, _LEAST_JAMMING), 1.0)


def shrinkage(x: Tensor, r: Tensor) -> Tensor:
    """X̂ over R, [slots, columns, N]. That is η′ but for the few rows that are in doubt."""
    return ((x * r).sum(-2) / entry_power(r)).nan_to_num(0, 0, 0).clamp(0, 1)


def freedom(slope: Tensor, length: int) -> Tensor:
    """The share of the noise that stays in the residual, from Σ_rows η′."""
    return (1 - slope / length).clamp(_LEAST_FREEDOM, 1)


def log_power_margin(samples: Tensor, planes: Tensor) -> Tensor:
    """How far the logarithm of a power can be off by chance, if it is measured on so many samples of such planes."""
    return SIGMAS * (2 / planes.shape[-2] / samples).sqrt()


def _shared(noise: Tensor, live: Tensor, antennas: int, margin: Tensor) -> Tensor:
    """A radio unit's antennas share their mean noise, but for those that stand out from its median."""
    units, live, margin = (each.unflatten(-1, (-1, antennas)) for each in (noise, live, margin))
    median = units.where(live, torch.nan).nanmedian(-1, keepdim=True).values
    alike = live & ~((units / median).log().abs() > margin)
    return torch.where(alike, (units * alike).sum(-1, keepdim=True) / alike.sum(-1, keepdim=True), units).flatten(-2)
