"""The quality of the channel estimates of detected messages and of false alarms.

Weighing an expectation by the received power in a mode, or by its square, only raises that mode's multiplicity
by one, or by two: E¹ and E². Each moment is then one integral over q.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchura.theory.exact.error_rates import ErrorRates, visible_snr
from torchura.theory.exact.modes import Modes
from torchura.theory.exact.quadratic_form import density, in_chunks, tails

_STEP, _REACH = 0.125, 24  # of the tanh-sinh rule, which has 2·_REACH + 1 nodes on each of up to three pieces
_SETTLED = 45.0  # exp(−45) is below double precision
_ENTRIES = 3 * (2 * _REACH + 1) * 32  # numbers for each mode: the rule's nodes times those of a density's contour


class Errors(NamedTuple):
    """In each mode, [U, J], for the channel h and its estimate η.

    Attributes:
        error: E[‖h − η‖² | detected].
        false_power: E[‖η‖² | false alarm].
    """

    error: Tensor
    false_power: Tensor


class Beams(NamedTuple):
    """What the downlink needs of each mode, [U, J].

    Attributes:
        power: E[‖η‖² | detected].
        gain: E[h ηᴴ | detected].
        gain_variance: Var[h ηᴴ | detected].
    """

    power: Tensor
    gain: Tensor
    gain_variance: Tensor


def conditional_errors(modes: Modes, gamma: Tensor, rates: ErrorRates) -> Errors:
    """For the decision q > γ."""
    m = modes.multiplicity

    def integrals(
        a: Tensor, gamma: Tensor, theta: Tensor, offset: Tensor, log_detected: Tensor, log_fa: Tensor
    ) -> tuple[Tensor, Tensor]:
        """E¹[(1−π)²] given detection, and E¹[π² exp(−llr)] given a false alarm."""
        q, weight, _ = _quadrature(m, a, gamma, theta)
        log_density, once = density(a[:, None], m, q)
        doubt = log_density + 2 * logsigmoid(theta[:, None] - q) - log_detected[:, None]
        false = log_density + 2 * logsigmoid(q - theta[:, None]) + offset[:, None] - q - log_fa[:, None]
        return _integral(weight, doubt, once), _integral(weight, false, once)

    blind, snr = visible_snr(modes)
    chances = (rate.masked_fill(blind, 0) for rate in (rates.log_detected, rates.log_fa))
    doubt, false = in_chunks(integrals, _ENTRIES * snr.shape[1], snr, gamma, modes.balance, modes.offset, *chances)
    residual, explained = _split_power(modes)
    return Errors(residual + explained * doubt, explained * false)


def conditional_beams(modes: Modes, gamma: Tensor, rates: ErrorRates) -> Beams:
    """For the decision q > γ."""
    m = modes.multiplicity

    def integrals(a: Tensor, gamma: Tensor, theta: Tensor, log_detected: Tensor) -> tuple[Tensor, ...]:
        """E¹[π], E¹[π²] and E²[π²], given detection."""
        q, weight, end = _quadrature(m, a, gamma, theta)
        log_density, once, twice = density(a[:, None], m, q, twice=True)
        log_density, log_posterior = log_density - log_detected[:, None], logsigmoid(q - theta[:, None])
        # Past the end of the quadrature π is 1, or there is no mass left.
        raised = m + torch.tensor([1.0, 2.0]).view(2, 1, 1, 1).double() * torch.eye(a.shape[1])
        weights = a[:, None].expand(2, -1, a.shape[1], -1)
        log_beyond = tails(weights, raised, end[:, None].expand(weights.shape[:-1])).log_above
        beyond = (log_beyond - log_detected[:, None]).exp()
        return (
            _integral(weight, log_density + log_posterior, once) + beyond[0],
            _integral(weight, log_density + 2 * log_posterior, once) + beyond[0],
            _integral(weight, log_density + 2 * log_posterior, twice) + beyond[1],
        )

    blind, snr = visible_snr(modes)
    entries = _ENTRIES * snr.shape[1] + 64 * snr.shape[1] ** 2
    log_detected = rates.log_detected.masked_fill(blind, 0)
    first, second, second_twice = in_chunks(integrals, entries, snr, gamma, modes.balance, log_detected)
    residual, explained = _split_power(modes)
    gain = explained * first
    square = (m + 1) / m * explained.square() * second_twice + residual / m * explained * second
    return Beams(explained * second, gain, square - gain.square())


def _split_power(modes: Modes) -> tuple[Tensor, Tensor]:
    """The channel power [U, J] that stays unknown in a row known to be active, and the rest."""
    residual = modes.shrinkage * modes.noise
    return residual, residual * modes.snr


def _integral(weight: Tensor, log_integrand: Tensor, ratio: Tensor) -> Tensor:
    """[U, J], from nodes' weights and the integrand [U, Q], and each mode's factor [U, Q, J]."""
    return ((weight * log_integrand.exp())[:, None] @ ratio)[:, 0]


def _quadrature(m: float, a: Tensor, gamma: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes and weights [U, Q] from γ to `end` [U]: tanh-sinh rules that meet where π turns and where q peaks."""
    start = gamma.clamp_min(0)
    with torch.no_grad():
        mean, deviation = m * a.sum(-1), (m * a.square().sum(-1)).sqrt()
        exhausted = start.maximum(mean) + 12 * deviation + _SETTLED * a.amax(-1)
        end = exhausted.minimum(start.maximum(theta) + _SETTLED)
        joints = torch.stack([theta, mean], dim=-1).clamp(start[:, None], end[:, None]).sort().values
        joints = joints[:, ((joints > start[:, None]) & (joints < end[:, None])).any(0)]
    edges = torch.cat([start[:, None], joints, end[:, None]], dim=-1)[..., None]
    t = torch.arange(-_REACH, _REACH + 1, dtype=torch.float64) * _STEP
    u = math.pi * t.sinh()
    width = edges.diff(dim=1)
    q = (edges[:, :-1] + width * u.sigmoid()).flatten(1)
    weight = width * (_STEP * math.pi * t.cosh() * u.sigmoid() * (-u).sigmoid())
    return q.maximum(1e-30 * end[:, None]), weight.flatten(1), end
