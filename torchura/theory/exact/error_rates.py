"""Missed detections, false alarms and thresholds, exactly."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchura.system.scenario import Scenario
from torchura.theory.decision import Rule
from torchura.theory.exact.modes import Modes
from torchura.theory.exact.quadratic_form import in_chunks, tails

_NEWTON_STEPS = 100
_LONGEST_STEP = 6.0
_CONTOUR_ENTRIES = 128


class ErrorRates(NamedTuple):
    """For each location, the logarithms of MD, FA and 1 − MD, and of the densities of q at the threshold."""

    log_md: Tensor
    log_fa: Tensor
    log_detected: Tensor
    log_active_density: Tensor
    log_idle_density: Tensor


def visible_snr(modes: Modes) -> tuple[Tensor, Tensor]:
    """Which locations no radio unit hears [U], and the weights with a harmless stand-in for those."""
    blind = (modes.snr == 0).all(-1)
    return blind, torch.where(blind[:, None], 1.0, modes.snr)


def error_rates(modes: Modes, gamma: Tensor) -> ErrorRates:
    """For the decision q > γ, with γ of shape [U] or [U, P]."""
    blind, snr = visible_snr(modes)
    blind, snr = (blind, snr) if gamma.ndim == 1 else (blind[:, None], snr[:, None])

    def both(a: Tensor, level: Tensor) -> tuple[Tensor, ...]:
        below, above, density = tails(torch.stack([a, a / (1 + a)]), modes.multiplicity, level.expand(2, *level.shape))
        return below[0], above[1], above[0], density[0], density[1]

    entries = _CONTOUR_ENTRIES * snr.shape[-1] * gamma[0].numel()
    rates = in_chunks(both, entries, snr, torch.where(gamma > 0, gamma, 1.0))
    # q is never negative, and at a blind location it is exactly zero.
    always, never = torch.where(blind, gamma < 0, gamma <= 0), blind & (gamma >= 0)
    limits = [(-math.inf, 0.0), (0.0, -math.inf), (0.0, -math.inf), (-math.inf, -math.inf), (-math.inf, -math.inf)]
    return ErrorRates(
        *(
            rate.masked_fill(always, one).masked_fill(never, other)
            for rate, (one, other) in zip(rates, limits, strict=True)
        )
    )


def solve_level(modes: Modes, rule: Rule) -> Tensor:
    """[U], the γ = threshold + K that a rule asks for."""
    if rule.threshold is not None:
        return rule.threshold + modes.offset
    blind, snr = visible_snr(modes)
    modes = modes._replace(snr=snr)

    def newton(log_gamma: Tensor) -> tuple[Tensor, Tensor]:
        """How far the rule is from being met, increasing in γ, and its slope in log γ."""
        rates = error_rates(modes, log_gamma.exp())
        md_slope = (log_gamma + rates.log_active_density - rates.log_md).exp().detach()
        fa_slope = (log_gamma + rates.log_idle_density - rates.log_fa).exp().detach()
        if rule.kind == "md":
            return rates.log_md - math.log(rule.target), md_slope
        if rule.kind == "fa":
            return math.log(rule.target) - rates.log_fa, fa_slope
        return rates.log_md - rates.log_fa, md_slope + fa_slope

    with torch.no_grad():
        point = modes.offset.log()
        low, high = torch.full_like(point, -math.inf), torch.full_like(point, math.inf)
        for _ in range(_NEWTON_STEPS):
            value, slope = newton(point)
            low, high = torch.where(value < 0, point, low), torch.where(value > 0, point, high)
            step = (-value / slope.clamp_min(1e-300)).clamp(-_LONGEST_STEP, _LONGEST_STEP)
            inside = ((point + step > low) & (point + step < high)) | (step.abs() < 1e-9)
            point = torch.where(inside, point + step, (low + high) / 2)
            if step.abs().max() < 1e-7:
                break
    if torch.is_grad_enabled() and modes.snr.requires_grad:
        # One more step at the solution moves nothing, and carries the implicit derivative.
        value, slope = newton(point)
        point = point - value / slope
    # A blind location has llr = 0: it is always missed, unless an MD target forbids that.
    return torch.where(blind, -1.0 if rule.kind == "md" else 0.0, point.exp())


def location_weights(scenario: Scenario) -> tuple[Tensor, Tensor]:
    """[U] each: a location's share of all active codewords, and of all idle ones."""
    active, idle = scenario.load * scenario.activity, scenario.load * (1 - scenario.activity)
    return active / active.sum(), idle / idle.sum()
