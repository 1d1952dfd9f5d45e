"""The quality of the channel estimates of detected messages and of false alarms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchura.theory.detection import ErrorRates, visible_snr
from torchura.theory.modes import Modes
from torchura.theory.quadratic import density, in_chunks, tails

_STEP, _REACH = 0.125, 24
_SETTLED = 45.0  # exp(−45) is below double precision


class Moments(NamedTuple):
    """Conditional moments in each mode, [U, J], of the channel h and its estimate η.

    Attributes:
        error: E[‖h − η‖² | detected].
        false_power: E[‖η‖² | false alarm].
        power: E[‖η‖² | detected].
        gain: E[h ηᴴ | detected].
        gain_variance: Var[h ηᴴ | detected].
    """

    error: Tensor
    false_power: Tensor
    power: Tensor
    gain: Tensor
    gain_variance: Tensor


def conditional_moments(modes: Modes, gamma: Tensor, rates: ErrorRates) -> Moments:
    """For the decision q > γ.

    Weighing an expectation by the received power in a mode, or by its square, only raises that mode's
    multiplicity by one, or by two. Each moment is then one integral over q.
    """
    blind, snr = visible_snr(modes)
    m = modes.multiplicity
    entries = 3 * (2 * _REACH + 1) * 32 * snr.shape[1] + 64 * snr.shape[1] ** 2
    log_detected, log_fa = (rate.masked_fill(blind, 0) for rate in (rates.log_detected, rates.log_fa))
    doubt, false, first, second, second_twice = in_chunks(
        lambda *block: _integrals(m, *block), entries, snr, gamma, modes.balance, modes.offset, log_detected, log_fa
    )
    residual = modes.shrinkage * modes.noise  # what remains of a row known to be active
    explained = residual * modes.snr
    gain = explained * first
    square = (m + 1) / m * explained.square() * second_twice + residual / m * explained * second
    return Moments(residual + explained * doubt, explained * false, explained * second, gain, square - gain.square())


def _integrals(
    m: float, a: Tensor, gamma: Tensor, theta: Tensor, offset: Tensor, log_detected: Tensor, log_fa: Tensor
) -> tuple[Tensor, ...]:
    """E¹[(1−π)²], E¹[π² exp(−llr)], E¹[π], E¹[π²] and E²[π²] over q > γ, each divided by its condition's chance."""
    q, weight, end = _quadrature(m, a, gamma, theta)
    log_density, once, twice = density(a[:, None], m, q)
    log_posterior, log_doubt = logsigmoid(q - theta[:, None]), logsigmoid(theta[:, None] - q)

    def integral(log_factor: Tensor, ratio: Tensor, log_chance: Tensor) -> Tensor:
        terms = weight * (log_density + log_factor - log_chance[:, None]).exp()
        return (terms[:, None] @ ratio)[:, 0]

    # Past the end of the quadrature π is 1, or there is no mass left.
    raised = m + torch.tensor([1.0, 2.0]).view(2, 1, 1, 1).double() * torch.eye(a.shape[1])
    weights = a[:, None].expand(2, -1, a.shape[1], -1)
    beyond = (tails(weights, raised, end[:, None].expand(weights.shape[:-1])).log_above - log_detected[:, None]).exp()
    return (
        integral(2 * log_doubt, once, log_detected),
        integral(2 * log_posterior + offset[:, None] - q, once, log_fa),
        integral(log_posterior, once, log_detected) + beyond[0],
        integral(2 * log_posterior, once, log_detected) + beyond[0],
        integral(2 * log_posterior, twice, log_detected) + beyond[1],
    )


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
