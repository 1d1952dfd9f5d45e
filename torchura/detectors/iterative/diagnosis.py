"""Telling from a decoded slot whether its noise was as assumed."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchura._core.tensors import antenna_energy, power, slot_energy, to_parts
from torchura.detectors.iterative.guard import Doubts, Outcome
from torchura.detectors.iterative.learned_noise import chance, dead_antennas, freedom, jamming, shrinkage
from torchura.detectors.iterative.problem import Problem
from torchura.detectors.iterative.unfolded import Unfolded
from torchura.detectors.mismatch import declared_rows, drowns_users, stranger

_HARMLESS_OVERALL, _HARMLESS_AT_ONE = 1.3, 2.0  # factors on the noise of all antennas, and of one, that cost nothing
_STANDS_OUT = 3.0  # a user who has not been found can make an antenna's residual a few times that of its neighbours
_RUNNERS_UP = 2  # the likeliest undeclared codewords, so that a user who was just missed is not taken for noise
_DAMPED_LAG = 2.0  # by up to this factor, a damped slot that is still converging overstates its noise
_GROSS = 30.0  # a factor that is worth another attempt even if the slot has not settled
_SAMPLED_ROWS, _SAMPLED_SYMBOLS = 128, 8  # enough to see a factor of two, and to see one amplitude
_LEAST_DISTORTION = 0.02  # of the power. One bit leaves a third, of which false users can absorb most
_LEAST_LAYERS = 5  # before these, r can be far from Gaussian


@torch.no_grad()
def doubts(detector: Unfolded, given: Problem, final: Problem, outcome: Outcome, depth: int) -> Doubts:
    """Of a slot that was decoded with the `given` noise, or that ended with the noise of the `final` problem."""
    estimate, residual = outcome.estimate, outcome.residual
    declared, overfit = declared_rows(detector.scenario, estimate.llr, given.log_odds)
    unexplained = stranger(residual, given.noise_var, declared.sum(-1) * detector._taps)
    unexplained = unexplained.where(outcome.settled & ~outcome.diverged, 1)
    dead = dead_antennas(given.y).any(-1) & (given.noise_var > 0)
    if final.antenna_noise is not None:
        level = final._thermal.median(-1).values
        noise = (level / given.noise_var).where(drowns_users(detector.scenario, level, given.noise_var) & ~dead, 1)
        return Doubts(dead, overfit, overfit, noise, unexplained)
    # Until a slot has settled, a few users dominate its residual. But too low a σ² keeps EP from settling.
    is_ep = detector.noise_for_each_row and depth >= _LEAST_LAYERS
    uneven = _standing_out(residual, detector.scenario.antennas).maximum(jamming(residual, given.floor).amax(-1))
    if detector.level_bounds_misfit:  # it measures the level of the noise itself
        level, overfit = torch.ones_like(uneven), torch.zeros_like(overfit)
    else:
        level = _misjudged(detector, given, outcome, depth).where(outcome.settled | is_ep, 1)
    noise = uneven.where(outcome.settled | ((uneven > _GROSS) & (depth >= _LEAST_LAYERS)), 1)
    noise, overfit = noise.where(noise != 1, level), overfit | ((level > 1) & is_ep)
    signs = dead | overfit | (noise != 1) | (outcome.troubled & is_ep) | has_one_bit(given.y, residual)
    return Doubts(dead, overfit, signs, noise, unexplained)


@torch.no_grad()
def confirmed(detector: Unfolded, problem: Problem, outcome: Outcome, *, noise_too: bool) -> Outcome:
    """A residual may only hold errors in the declared users' channels, so look again with those projected out."""
    noise, unexplained = (
        outcome.doubts.noise.where((outcome.doubts.noise > 1) & noise_too, 1),
        outcome.doubts.stranger.clone(),
    )
    for slot, rest, left in _rests(detector, replace(problem, y=outcome.y), outcome, (noise != 1) | (unexplained != 1)):
        if unexplained[slot] != 1:
            unexplained[slot] = stranger(rest[None], problem.noise_var, len(rest) - left[None])[0]
        if not _differs(rest, left, problem._thermal[slot]):
            noise[slot] = 1
    return outcome._replace(doubts=outcome.doubts._replace(noise=noise, stranger=unexplained))


@torch.no_grad()
def refutes(detector: Unfolded, problem: Problem, outcome: Outcome, mask: Tensor) -> Tensor:
    """For the slots of the `mask`, whether what the declared users leave of Y shows the `problem`'s noise wrong."""
    refuted = torch.zeros_like(mask)
    for slot, rest, left in _rests(detector, problem, outcome, mask):
        refuted[slot] = _differs(rest, left, problem._thermal[slot])
    return refuted


def has_one_bit(y: Tensor, residual: Tensor) -> Tensor:
    """[slots], whether the converters kept only signs. One clean ±1 codeword looks the same, but leaves no residual."""
    least, most = to_parts(y[:, :_SAMPLED_SYMBOLS]).abs().transpose(1, 2).flatten(2).aminmax(dim=-1)
    return (least == most).all(-1) & (slot_energy(residual) > _LEAST_DISTORTION * slot_energy(y))


def _rests(
    detector: Unfolded, problem: Problem, outcome: Outcome, mask: Tensor
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each slot of the `mask`: Y outside the span of its declared codewords, and the dimensions that are left."""
    if not (slots := mask.cpu().nonzero()[:, 0].tolist()):
        return
    declared = declared_rows(detector.scenario, outcome.estimate.llr, problem.log_odds)[0]
    llr = outcome.estimate.llr.masked_fill(declared, -torch.inf)
    declared = declared.scatter(-1, llr.topk(min(_RUNNERS_UP, llr.shape[-1])).indices, True)
    for slot in slots:
        rows, y = declared[slot].repeat_interleave(detector._taps).nonzero()[:, 0], problem.y[slot]
        span = torch.linalg.qr(detector.operator().columns(rows[: len(y)]).to(y.dtype)).Q
        yield slot, y - span @ (span.mH @ y), y.real.new_tensor(len(y) - span.shape[1])


def _differs(rest: Tensor, left: Tensor, thermal: Tensor) -> Tensor:
    ratio = antenna_energy(rest) / (left * thermal)
    at_one = ratio.amax().log() > math.log(_HARMLESS_AT_ONE) + chance(left, rest)
    return at_one | (ratio.mean().log().abs() > math.log(_HARMLESS_OVERALL) + chance(left * len(ratio), rest))


def _standing_out(residual: Tensor, antennas: int) -> Tensor:
    """[slots], how far one antenna's residual is above the median of its radio unit, or 1 if by chance."""
    units = antenna_energy(residual).unflatten(-1, (-1, antennas))
    excess = (units.amax(-1) / units.median(-1).values).amax(-1)
    return excess.where((excess / _STANDS_OUT).log() > chance(excess.new_full((), residual.shape[-2] / 2), residual), 1)


def _misjudged(detector: Unfolded, problem: Problem, outcome: Outcome, depth: int) -> Tensor:
    """[slots], the factor by which the noise differs from the assumed one, or 1 if chance could explain it.

    The residual tells the noise only if the slot was decoded well, so R must agree: for a Bayes denoiser that is
    told the truth, E|R − X̂|² = c·(1 − η′) however badly it does. If R is far noisier than that, it decides alone.
    """
    estimate, residual = outcome.estimate, outcome.residual
    assert estimate.r is not None and estimate.effective_noise is not None
    length, size, energy = residual.shape[-2], estimate.r.shape[-2], problem.s.energy
    rows = slice(None, None, max(1, size // _SAMPLED_ROWS))
    x, r, c = (
        estimate.x[:, rows],
        estimate.r[:, rows],
        estimate.effective_noise / detector.layer(depth - 1).scale("noise_scale"),
    )
    c = c[:, rows] if c.ndim == 3 else c[:, None] if energy is None else c[:, None] / energy[rows]
    idle = 1 - shrinkage(x, r).mean(-2)
    symbols, samples = length * freedom((1 - idle) * size, length), (idle * r.shape[-2]).clamp_max(length)
    in_r, in_residual = (power(r - x) / c).mean(-2) / idle, antenna_energy(residual) / (symbols * problem._thermal)
    # One more column is for all antennas together.
    in_r, in_residual = (torch.cat([each, each.mean(-1, keepdim=True)], -1).log() for each in (in_r, in_residual))
    r_chance, residual_chance = (chance(torch.cat([n, n.sum(-1, keepdim=True)], -1), r) for n in (samples, symbols))
    harmless = torch.full_like(in_r[0], math.log(_HARMLESS_AT_ONE))
    harmless[-1:] = math.log(_HARMLESS_OVERALL)
    sign, margin = in_residual.sign(), torch.where(in_residual > 0, harmless / 2, math.log(_DAMPED_LAG))
    agree = (sign * in_residual > harmless + residual_chance) & (sign * in_r > margin + r_chance / 2)
    alone = (in_r > harmless + r_chance) & detector._is_classical  # learned layers need not keep r Gaussian
    found = torch.where(agree, in_residual, in_r.where(alone, 0))
    # One antenna tells little in a slot that has not settled, and a quiet one does no harm.
    found[:, :-1] = found[:, :-1].clamp_min(0) * outcome.settled[:, None]
    return found.gather(-1, found.abs().argmax(-1, keepdim=True))[:, 0].exp()
