"""Noise that the scenario does not know: a wrong level, dead or noisy antennas, and jammed symbols.

The noise of symbol l at antenna f is taken to have the variance b_f·a_l. After each step, with E = Y − S X̂:

    a_l = the power of E in symbol l over that of the median symbol, or 1 if chance could explain it
    Y_l ← (S X̂)_l + E_l / √a_l            b_f = Σ_l |E_lf|² / a_l / (L − Σ_rows η′)

So a jammed symbol is filled in from the estimate, and the algorithm itself only has to heed `Problem.antenna_noise`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, power, to_parts
from torchura.detectors.iterative.iterate import Iterate
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.mismatch import SIGMAS

_DEAD_NOISE = 1e8  # times the slot's power: a denoiser then takes no notice of the antenna
_FIRST_NOISE_SHARE = 0.3  # of the power. Too much noise is unlearned, but with too little, false users absorb it
_LEAST_JAMMING = 4.0  # a symbol that is less noisy than this does no harm
_LEAST_FREEDOM = 0.1  # of the symbols. With more users than symbols, the residual keeps hardly any noise
ONE_BIT_GAIN = math.sqrt(2 / math.pi)  # the share of a Gaussian signal's amplitude that its sign, at equal power, holds


def dead_antennas(y: Tensor) -> Tensor:
    """[..., F], those that deliver zeros while others do not."""
    silent = antenna_energy(y.detach()) == 0
    return silent & ~silent.all(-1, keepdim=True)


def without_dead_antennas(problem: Problem) -> Problem:
    """The problem in which each antenna has its own noise, and that of a dead one drowns everything."""
    level = antenna_energy(problem.y.detach()).amax(-1, keepdim=True) / problem.y.shape[-2] + problem.noise_var
    floor = torch.where(dead_antennas(problem.y), _DEAD_NOISE * level, problem.floor)
    return replace(problem, floor=floor, antenna_noise=problem.noise_var.expand_as(floor))


def learned(given: Problem, iterate: Iterate | None, antennas: int) -> Problem:
    """The `given` problem with the noise that this iterate leaves, or with a first guess."""
    y, length = given.y, given.y.shape[-2]
    with torch.no_grad():
        live = ~dead_antennas(y)[:, None]
        sent = torch.zeros_like(y) if iterate is None else given.s(iterate.x.detach()) * live
        kept = jamming(y - sent, given.floor).rsqrt()[..., None]
        noise = antenna_energy((y - sent) * kept) / length
        if iterate is None or iterate.r is None:
            noise, left = _FIRST_NOISE_SHARE * noise, torch.ones_like(noise)
        else:
            left = freedom(shrinkage(iterate.x, iterate.r).sum(-2), length)
        noise = _shared(noise / left, live[:, 0], antennas, chance(length * left, y))
    return replace(given, y=y.where(kept == 1, sent + (y - sent) * kept), antenna_noise=noise)


def jamming(residual: Tensor, floor: Tensor) -> Tensor:
    """a [slots, L], from a residual [slots, L, F]."""
    powers = power(residual) + floor[:, None]
    ratio = (powers / powers.mean(-2, keepdim=True)).mean(-1)
    ratio = ratio / ratio.median(-1, keepdim=True).values
    # The cube root of a χ² variable is nearly normal. The median of few symbols is itself uncertain.
    shape = residual.shape[-1] * (1 if residual.is_complex() else 0.5)
    limit = (1 + SIGMAS / (3 * math.sqrt(shape)) / (1 - 1 / (9 * shape))) ** 3 * (1 + 8 / residual.shape[-2])
    return ratio.where(ratio > max(limit, _LEAST_JAMMING), 1)


def shrinkage(x: Tensor, r: Tensor) -> Tensor:
    """X̂ over R, which is η′ but for the few rows that are in doubt."""
    return ((to_parts(x) * to_parts(r)).sum(-1) / power(r)).nan_to_num(0, 0, 0).clamp(0, 1)


def freedom(slope: Tensor, length: int) -> Tensor:
    """The share of the noise that stays in the residual, from Σ_rows η′."""
    return (1 - slope / length).clamp(_LEAST_FREEDOM, 1)


def chance(samples: Tensor, like: Tensor) -> Tensor:
    """How far the logarithm of a power can be off by chance, if it is measured on so many samples."""
    return SIGMAS * ((1 if like.is_complex() else 2) / samples).sqrt()


def _shared(noise: Tensor, live: Tensor, antennas: int, margin: Tensor) -> Tensor:
    """A radio unit's antennas share their mean noise, but for those that stand out from its median."""
    units, live, margin = (each.unflatten(-1, (-1, antennas)) for each in (noise, live, margin))
    median = units.where(live, torch.nan).nanmedian(-1, keepdim=True).values
    alike = live & ~((units / median).log().abs() > margin)
    return torch.where(alike, (units * alike).sum(-1, keepdim=True) / alike.sum(-1, keepdim=True), units).flatten(-2)
