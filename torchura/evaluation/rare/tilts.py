"""The two ways to bring one row near a wrong decision, each in a ladder of depths.

A row's evidence is a set of modes e, which are unit Gaussians under the true law. A tilt is another law for them.
It can be drawn from, and its density over the true one is known.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchura._core.random import normal
from torchura._core.tensors import power
from torchura.system.scenario import Scenario
from torchura.theory.exact.modes import half

# The variants of a false alarm. A detector that measures its noise, as AMP does, errs most when the rest is quiet.
CANCELLED, CORRELATED, QUIET = ALARM_VARIANTS = range(3)
DEEPEST = 40.0  # nats of divergence, which reaches rates near 1e-17
_RUNG = 1.4  # the Fisher distance between two depths; their slots then overlap well
_MOST_RUNGS, _SUBSTEPS = 24, 4
_DEEPEST_FADE = 1.5  # at 1 a user's evidence is already that of an idle codeword
_SHARPNESS = 4.0  # most false alarms lie just over the threshold, so their energy gets this much less variance
_ENLARGED = 0.3  # that energy is of the modes that grow by this share of the most


class Fades:
    """A fade multiplies the density of each mode by exp(−θa |√μ e + m|²).

    Here a is the mode's SNR, μ its eigenvalue of the antennas' correlation, and m the line of sight. For Rayleigh
    fading this is Chernoff's tilt between the laws of an active and of an idle codeword.

    Args:
        theta: [rungs, K], from `fade_ladder`.
        snr: [B, K, D].
        mu, sight: [B, K, D or 1, M or 1].
    """

    def __init__(self, theta: Tensor, snr: Tensor, mu: Tensor, sight: Tensor) -> None:
        self._beta, self._root, self._sight = theta[:, None, :, None, None] * snr[..., None], mu.sqrt(), sight
        self._shrink = 1 + self._beta * mu

    def modes(self, rung: int, k: int, unit: Tensor) -> Tensor:
        """Those of active row k, from unit Gaussians [B, D, M]."""
        beta, shrink = self._beta[rung, :, k], self._shrink[rung, :, k]
        return unit * shrink.rsqrt() - beta * self._root[:, k] * self._sight[:, k] / shrink

    def log_ratios(self, e: Tensor) -> Tensor:
        """[rungs, K] for complex modes e [B, K, D, M], or twice that for real ones."""
        exponent = power(self._sight) / self._shrink - power(self._root * e + self._sight)
        return (self._shrink.log() + self._beta * exponent).sum((1, 3, 4))


class Alarms:
    """A false alarm gives the modes of an idle row larger variances v, and their energy Σ |e|²/v a narrow gamma law.

    Args:
        scenario: The true network.
        snr: [U, B, D, 1], typical for each location, ascending along D.
        antenna_modes: [U, B, 1, M or 1], the eigenvalues of the antennas' correlation.
        gaussian: Whether the signal is Gaussian. If not, a quiet slot is no different from the others.

    Attributes:
        quiet: [rungs, U, B], the variance of all else in a quiet slot. It keeps the slot's energy about as it was.
    """

    def __init__(self, scenario: Scenario, snr: Tensor, antenna_modes: Tensor, gaussian: bool) -> None:
        self._scenario, self._half, self._location = scenario, half(scenario), scenario.row_location
        self._alike = scenario.antennas // antenna_modes.shape[-1]  # so many antennas share one entry of the tables
        # A detector may know the antennas' correlation, or weigh them all alike.
        shapes = [snr * antenna_modes, *[snr.expand_as(snr * antenna_modes)] * bool((antenna_modes != 1).any())]
        dimensions, step = self._half * self._alike, _RUNG / math.sqrt(_SHARPNESS)
        weights = [-a / (1 + a) for a in shapes]
        v = torch.cat([1 / (1 + _ladder(w, dimensions, step)[..., None, None, None] * w) for w in weights])
        self._variance, self._enlarged = v, v - 1 >= _ENLARGED * (v - 1).amax((2, 3, 4), keepdim=True)
        self.quiet = 1 / (1 + gaussian * (v - 1).mean(4).sum(3) / scenario.length)
        self._shape = n = dimensions * self._enlarged.sum((2, 3, 4)).double()
        sharper = _SHARPNESS * n * math.log(_SHARPNESS) + n.lgamma() - (_SHARPNESS * n).lgamma()
        self._constant = (sharper - dimensions * v.log().sum((2, 3, 4)))[:, None, self._location]
        self._forms = self._half * torch.cat([1 - 1 / v, self._enlarged / v]).flatten(2).transpose(0, 1)[self._location]

    def __len__(self) -> int:
        return len(self._variance)

    def modes(self, rung: int, row: int, rng: np.random.Generator) -> Tensor:
        """[B, D, M], drawn afresh."""
        at, scenario = (rung, int(self._location[row])), self._scenario
        unit = normal(rng, (scenario.radio_units, scenario.taps, scenario.antennas), scenario.real)
        energy = rng.gamma(_SHARPNESS * float(self._shape[at]), 1 / _SHARPNESS)
        factor = energy / (self._half * (power(unit) * self._enlarged[at]).sum())
        return unit * (self._variance[at] * factor.where(self._enlarged[at], 1)).sqrt()

    def log_ratios(self, e: Tensor, beside: Tensor, others: Tensor) -> Tensor:
        """[rungs, variants, N], for modes e [2, B, N, D, M], and the energy and dimensions [N, B] beside them."""
        powers = power(e).sum(-1, keepdim=True) if self._alike > 1 else power(e)
        exponent, energy = (self._forms @ powers.permute(2, 1, 3, 4, 0).flatten(1, 3)).permute(1, 2, 0).chunk(2)
        sharper = (_SHARPNESS - 1) * (self._shape[:, None, self._location] * energy.log() - energy)
        logs = exponent + sharper + self._constant
        quiet = self.quiet[:, self._location]
        quieter = (1 - 1 / quiet) * beside - others * quiet.log()
        return torch.cat([logs, logs[:, :1] + self._half * quieter.sum(2)[:, None]], dim=1)


def fade_ladder(scenario: Scenario, snr: Tensor) -> Tensor:
    """The θ [rungs, U] of `Fades`, for modes of typical `snr` [U, B, D, M or 1]."""
    return _ladder(snr, half(scenario) * scenario.antennas / snr.shape[-1], _RUNG, _DEEPEST_FADE)


def _ladder(w: Tensor, dimensions: float, step: float, largest: float = math.inf) -> Tensor:
    """[rungs, U], ever larger θ for tilts that divide the variance of each mode by 1 + θw, with w [U, ...]."""
    w = w.flatten(1)
    theta, going = torch.zeros_like(w[:, :1]), w.any(1, keepdim=True)
    rungs: list[Tensor] = []
    while not rungs or (going.any() and len(rungs) < _MOST_RUNGS):
        for _ in range(_SUBSTEPS):
            speed = (w / (1 + theta * w)).norm(dim=1, keepdim=True) * math.sqrt(dimensions)
            theta = (theta + step / _SUBSTEPS / speed).clamp_max(largest).where(going, theta)
        rungs.append(theta[:, 0])
        variance = 1 / (1 + theta * w)
        going &= (theta < largest) & (dimensions * (variance - 1 - variance.log()).sum(1, keepdim=True) < DEEPEST)
    return torch.stack(rungs)
