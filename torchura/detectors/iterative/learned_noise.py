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

from torchura._core.tensors import antenna_energy, power, slot_energy, to_parts
from torchura.detectors.estimate import Estimate
from torchura.detectors.iterative.iterate import Iterate
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.mismatch import SIGMAS

_DEAD_NOISE = 1e8  # times the slot's power: a denoiser then takes no notice of the antenna
_FIRST_NOISE_SHARE = 0.3  # of the power. Too much noise is unlearned, but with too little, false users absorb it
_LEAST_JAMMING = 4.0  # a symbol that is less noisy than this does no harm
_HARMLESS_OVERALL, _HARMLESS_AT_ONE = 1.3, 2.5  # factors on the noise of all antennas, and of one, that cost nothing
_LEAST_FREEDOM = 0.1  # of the symbols. With more users than symbols, the residual keeps hardly any noise
_SAMPLED_ROWS, _SAMPLED_SYMBOLS = 128, 8  # enough to see a factor of two, and to see one amplitude
_LEAST_DISTORTION = 0.02  # of the power. One bit leaves a third, of which false users can absorb most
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
        if iterate is None:
            noise, freedom = _FIRST_NOISE_SHARE * noise, torch.ones_like(noise)
        else:
            assert iterate.r is not None
            freedom = (1 - _shrinkage(iterate.x, iterate.r).sum(-2) / length).clamp(_LEAST_FREEDOM, 1)
        noise = _shared(noise / freedom, live[:, 0], antennas, _chance(length * freedom, y))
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


def misjudged(problem: Problem, iterate: Estimate, residual: Tensor) -> Tensor:
    """[slots], the factor by which the noise differs from the assumed one, or 1 if it may not.

    The residual tells the noise only if the slot was decoded well, so R must agree: for a Bayes denoiser that is
    told the truth, E|R − X̂|² = c·(1 − η′) however badly it does.
    """
    assert iterate.r is not None and iterate.effective_noise is not None
    length, size, energy = residual.shape[-2], iterate.r.shape[-2], problem.s.energy
    rows = slice(None, None, max(1, size // _SAMPLED_ROWS))
    x, r, c = iterate.x[:, rows], iterate.r[:, rows], iterate.effective_noise
    c = c[:, rows] if c.ndim == 3 else c[:, None] if energy is None else c[:, None] / energy[rows]
    idle = 1 - _shrinkage(x, r).mean(-2)
    freedom = (1 - (1 - idle) * size / length).clamp(_LEAST_FREEDOM, 1)
    in_r, in_residual = (power(r - x) / c).mean(-2) / idle, antenna_energy(residual) / (length * freedom)
    in_residual, samples = in_residual / problem._thermal, 1 / (1 / (idle * r.shape[-2]) + 1 / (length * freedom))
    # The last column is for all antennas together.
    in_r, in_residual = (torch.cat([each, each.mean(-1, keepdim=True)], -1) for each in (in_r, in_residual))
    chance = _chance(torch.cat([samples, samples.sum(-1, keepdim=True)], -1), r)
    harmless = torch.full_like(chance[0], math.log(_HARMLESS_AT_ONE))
    harmless[-1] = math.log(_HARMLESS_OVERALL)
    sign = in_residual.log().sign()
    agree = (sign * in_residual.log() > harmless + chance) & (sign * in_r.log() > harmless / 2 + chance / 3)
    return in_residual.where(agree, 1).gather(-1, (in_residual.log().abs() * agree).argmax(-1, keepdim=True))[:, 0]


def has_one_bit(y: Tensor, residual: Tensor) -> Tensor:
    """[slots], whether the converters kept only signs. One clean ±1 codeword looks the same, but leaves no residual."""
    least, most = to_parts(y[:, :_SAMPLED_SYMBOLS]).abs().transpose(1, 2).flatten(2).aminmax(dim=-1)
    return (least == most).all(-1) & (slot_energy(residual) > _LEAST_DISTORTION * slot_energy(y))


def differs(given: Problem, found: Problem) -> Tensor:
    """[slots], whether the noise that was `found` is other than the scenario's."""
    assert found.antenna_noise is not None
    ratio = found._thermal / (given.noise_var + given.floor)
    return (_beyond(ratio, _HARMLESS_OVERALL, 0.0) != 1).any(-1) | (found.y != given.y).flatten(1).any(-1)


def _shrinkage(x: Tensor, r: Tensor) -> Tensor:
    """X̂ over R, which is η′ but for the few rows that are in doubt."""
    return ((to_parts(x) * to_parts(r)).sum(-1) / power(r)).nan_to_num(0, 0, 0).clamp(0, 1)


def _chance(samples: Tensor, like: Tensor) -> Tensor:
    """How far the logarithm of a power can be off by chance, if it is measured on so many samples."""
    return SIGMAS * ((1 if like.is_complex() else 2) / samples).sqrt()


def _beyond(ratio: Tensor, harmless: float, chance: Tensor | float) -> Tensor:
    return ratio.where(ratio.log().abs() > math.log(harmless) + chance, 1)


def _shared(noise: Tensor, live: Tensor, antennas: int, chance: Tensor) -> Tensor:
    """A radio unit's antennas share their mean noise, but for those that stand out from its median."""
    units, live, chance = (each.unflatten(-1, (-1, antennas)) for each in (noise, live, chance))
    median = units.where(live, torch.nan).nanmedian(-1, keepdim=True).values
    alike = live & (_beyond(units / median, 1, chance) == 1)
    return torch.where(alike, (units * alike).sum(-1, keepdim=True) / alike.sum(-1, keepdim=True), units).flatten(-2)
