"""Telling from a decoded slot whether its noise was as assumed. All arrays are real planes with one axis of slots."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchura._core.planes import column_energy, entry_power, from_planes, over_taps, to_planes, total_energy
from torchura._core.tensors import readable
from torchura.detectors.layers.observation import Observation
from torchura.detectors.safeguards.learned_noise import freedom, jamming, log_power_margin, shrinkage
from torchura.detectors.safeguards.mismatch import SIGMAS, declared_rows, drowns_users, interference
from torchura.detectors.safeguards.policy import NoiseCheck
from torchura.detectors.safeguards.trouble import NoiseDiagnosis, Outcome

_HARMLESS_OVERALL, _HARMLESS_AT_ONE = 1.3, 2.0  # factors on the noise of all antennas, and of one, that cost nothing
_STANDS_OUT = 3.0  # a user who has not been found can make an antenna's residual a few times that of its neighbours
_RUNNERS_UP = 2  # the likeliest undeclared codewords, so that a user who was just missed is not taken for noise
_HARMLESS_EXCESS = 2.0  # a noise that is overstated by less than this is not worth another attempt
_GROSS = 30.0  # a factor that is worth another attempt even if the slot has not settled
_SAMPLED_ROWS, _SAMPLED_SYMBOLS = 128, 8  # enough to see a factor of two, and to see one amplitude
_LEAST_DISTORTION = 0.02  # of the power. One bit leaves a third, of which false users can absorb most
_LEAST_LAYERS = 5  # before these, r can be far from Gaussian


@torch.no_grad()
def diagnose(check: NoiseCheck, given: Observation, final: Observation, outcome: Outcome, depth: int) -> NoiseDiagnosis:
    """Of slots that were decoded with the `given` noise, or that ended with the learned noise of `final`."""
    llr, residual = outcome.answer.iterate.llr, outcome.residual
    assert llr is not None
    declared, overfit = declared_rows(given.scenario, llr, given.log_odds)
    unexplained = interference(residual, given.noise_var, declared.sum(-1) * given.s.taps)
    unexplained = unexplained.where(outcome.settled & ~outcome.diverged, 1)
    dead = torch.zeros_like(overfit) if given.dead is None else given.dead.flatten(1).any(-1)
    if final.antenna_noise is not None:
        level = final.thermal.flatten(1).median(-1).values
        drowned = drowns_users(given.scenario, level, given.noise_var) & ~dead
        return NoiseDiagnosis(dead, overfit, overfit, (level / given.noise_var).where(drowned, 1), unexplained)

    # Until a slot has settled, a few users dominate its residual.
    has_depth = depth >= _LEAST_LAYERS
    uneven = _standing_out(residual, given.scenario.antennas).maximum(jamming(residual, given.floor).amax(-1))
    is_telling = outcome.settled | (uneven > _GROSS) if has_depth else outcome.settled
    noise_ratio = uneven.where(is_telling, 1)
    other_noise = has_one_bit(given.y, residual)
    if check.measures_level:
        overfit = torch.zeros_like(overfit)
    elif check.by_row and has_depth:  # too low a σ² keeps EP from settling, and turns noise into users
        level_ratio = _level_ratio(check, given, outcome)
        noise_ratio = noise_ratio.where(noise_ratio != 1, level_ratio)
        overfit = overfit | ((level_ratio > 1) & ~dead)
        other_noise = other_noise | outcome.troubled
    else:
        noise_ratio = noise_ratio.where(noise_ratio != 1, _level_ratio(check, given, outcome).where(outcome.settled, 1))
    if given.dead is not None:  # beside antennas of zeros, every other one would stand out
        noise_ratio = noise_ratio.masked_fill(dead, 1)
    return NoiseDiagnosis(dead, overfit, other_noise | dead | overfit | (noise_ratio != 1), noise_ratio, unexplained)


@torch.no_grad()
def confirmed(observation: Observation, outcome: Outcome, *, noise_too: bool) -> Outcome:
    """A residual may only hold errors in the declared users' channels, so look again with those projected out."""
    assert outcome.noise is not None
    noise_ratio = outcome.noise.noise_ratio.where((outcome.noise.noise_ratio > 1) & noise_too, 1)
    unexplained = outcome.noise.interference_ratio.clone()
    suspects = (noise_ratio != 1) | (unexplained != 1)
    for slot, rest, left in _projected_residuals(observation._replace(y=outcome.y), outcome, suspects):
        if unexplained[slot] != 1:
            unexplained[slot] = interference(rest[None], observation.noise_var, rest.shape[-1] - left[None])[0]
        if not _differs(rest, left, observation.thermal[slot]):
            noise_ratio[slot] = 1
    return outcome._replace(noise=outcome.noise._replace(noise_ratio=noise_ratio, interference_ratio=unexplained))


@torch.no_grad()
def refutes(observation: Observation, outcome: Outcome, mask: Tensor) -> Tensor:
    """For the slots of the `mask`, whether what the declared users leave of Y shows the assumed noise wrong."""
    refuted = torch.zeros_like(mask)
    for slot, rest, left in _projected_residuals(observation, outcome, mask):
        refuted[slot] = _differs(rest, left, observation.thermal[slot])
    return refuted


def has_one_bit(y: Tensor, residual: Tensor) -> Tensor:
    """[slots], whether the converters kept only signs. One clean ±1 codeword looks the same, but leaves no residual."""
    least, most = y[..., :_SAMPLED_SYMBOLS].abs().flatten(2).aminmax(dim=-1)
    has_one_amplitude = (least == most).all(-1)
    if readable(y) and not has_one_amplitude.any():
        return has_one_amplitude
    return has_one_amplitude & (total_energy(residual) > _LEAST_DISTORTION * total_energy(y))


def _projected_residuals(
    observation: Observation, outcome: Outcome, mask: Tensor
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each slot of the `mask`: Y outside the span of its declared codewords, and the dimensions that are left."""
    if not (slots := mask.cpu().nonzero()[:, 0].tolist()):
        return
    llr = outcome.answer.iterate.llr
    assert llr is not None
    declared = declared_rows(observation.scenario, llr, observation.log_odds)[0]
    runners_up = llr.masked_fill(declared, -torch.inf).topk(min(_RUNNERS_UP, llr.shape[-1])).indices
    declared = declared.scatter(-1, runners_up, True)
    for slot in slots:
        rows = declared[slot].repeat_interleave(observation.s.taps).nonzero()[:, 0]
        y = from_planes(observation.y[slot])
        span = torch.linalg.qr(observation.s.codebook.columns(rows[: len(y)]).to(y.dtype)).Q
        yield slot, to_planes(y - span @ (span.mH @ y)), y.real.new_tensor(len(y) - span.shape[1])


def _differs(rest: Tensor, left: Tensor, thermal: Tensor) -> Tensor:
    ratio = column_energy(rest) / (left * thermal.flatten())
    at_one = ratio.amax().log() > math.log(_HARMLESS_AT_ONE) + log_power_margin(left, rest)
    overall = ratio.mean().log().abs() > math.log(_HARMLESS_OVERALL) + log_power_margin(left * len(ratio), rest)
    return at_one | overall


def _standing_out(residual: Tensor, antennas: int) -> Tensor:
    """[slots], how far one antenna's residual is above the median of its radio unit, or 1 if by chance."""
    slots, _, parts, length = residual.shape
    units = column_energy(residual).view(slots, -1, antennas)
    excess = (units.amax(-1) / units.median(-1).values).amax(-1)
    # It is a ratio of two measured powers, so it is as uncertain as one that is measured on half the symbols.
    return excess.where(excess > _STANDS_OUT * math.exp(SIGMAS * math.sqrt(4 / (parts * length))), 1)


def _level_ratio(check: NoiseCheck, observation: Observation, outcome: Outcome) -> Tensor:
    """[slots], the factor by which the noise differs from the assumed one, or 1 if chance could explain it.

    The residual tells the noise only if the slot was decoded well, so R must agree: for a Bayes denoiser that is
    told the truth, E|R − X̂|² = c·(1 − η′) however badly it does. If R is far noisier than that, it decides alone.
    """
    residual, length = outcome.residual, outcome.residual.shape[-1]
    x, r, c = _sampled_rows(observation, outcome)
    idle = 1 - shrinkage(x, r).mean(-1)
    symbols = length * freedom((1 - idle) * observation.s.size, length)
    samples = (idle * r.shape[-1]).clamp_max(length)
    in_r = _log_with_mean((entry_power(r - x) / c).mean(-1) * check.noise_scale / idle)
    in_residual = _log_with_mean(column_energy(residual) / (symbols * observation.thermal.flatten(1)))
    r_margin, residual_margin = (
        log_power_margin(torch.cat([each, each.sum(-1, keepdim=True)], -1), r) for each in (samples, symbols)
    )

    harmless = torch.full_like(in_r[0], math.log(_HARMLESS_AT_ONE))
    harmless[-1:] = math.log(_HARMLESS_OVERALL)
    sign = in_residual.sign()
    least_in_r = torch.where(in_residual > 0, harmless / 2, math.log(_HARMLESS_EXCESS))
    agree = (sign * in_residual > harmless + residual_margin) & (sign * in_r > least_in_r + r_margin / 2)
    alone = (in_r > harmless + r_margin) & check.is_classical
    found = torch.where(agree, in_residual, in_r.where(alone, 0))
    # One antenna tells little in a slot that has not settled, and a quiet one does no harm.
    found[:, :-1] = found[:, :-1].clamp_min(0) * outcome.settled[:, None]
    return found.gather(-1, found.abs().argmax(-1, keepdim=True))[:, 0].exp()


def _sampled_rows(observation: Observation, outcome: Outcome) -> tuple[Tensor, Tensor, Tensor]:
    """X̂ and R [slots, F, parts, K] and their noise [slots, F, K], for K evenly spaced codewords and taps."""
    x, _, r, noise, row_noise, _ = outcome.answer.iterate
    s = observation.s
    if row_noise is None:
        assert noise is not None
        row_noise = over_taps(noise if s.energy is None else noise / s.energy, s.taps)
    index = torch.arange(0, s.size, max(1, s.size // _SAMPLED_ROWS), device=x.device)

    def sampled(planes: Tensor) -> Tensor:
        by_tap = planes.expand(-1, -1, -1, x.shape[-1]).unflatten(1, (s.taps, -1))
        return by_tap[:, index % s.taps, :, :, index // s.taps].movedim(0, -1)

    assert r is not None
    c = sampled(row_noise).squeeze(-2)
    return sampled(x), sampled(r), c.repeat_interleave(observation.y.shape[1] // c.shape[1], dim=1)


def _log_with_mean(ratios: Tensor) -> Tensor:
    """The logarithms of ratios [slots, F], with one more column for all antennas together."""
    return torch.cat([ratios, ratios.mean(-1, keepdim=True)], -1).log()
