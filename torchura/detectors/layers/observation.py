"""The received slots as the equations see them: Y = S X + noise, on real planes and at unit energy."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchura._core.planes import column_energy, for_each_column, to_planes
from torchura.detectors.layers.operator import Operator
from torchura.detectors.layers.spectrum import PlaneBasis
from torchura.detectors.layers.traffic import TrafficOfSlots
from torchura.system.scenario import Scenario

_DEAD_NOISE = 1e8  # times the slot's power: a denoiser then takes no notice of the antenna


class Observation(NamedTuple):
    """What all layers of one decoding share. A value for each antenna is [..., F, 1, 1].

    Attributes:
        signal: [..., L, F], as the caller gave it.
        y: [..., F, parts, L].
        s: The codebook.
        scenario: The network that is assumed.
        noise_var: σ², as the scenario gives it.
        rounding: For each antenna, the power of the rounding error of y.
        floor: For each antenna, the power that no model explains: rounding error, and what taps leave out of paths
            between the samples. It is huge at a dead antenna, which leaves that one out.
        shares: [..., B, M, 1, 1], each antenna's share in a mean over its radio unit. A dead one has none.
        dead: For each antenna, whether it delivers zeros while others do not. None if that is not looked for.
        log_odds: [..., N], the logit of the caller's prior, or None for the denoiser's own.
        antenna_noise: The noise of each antenna, where a detector has learned it. Otherwise None.
        basis: The eigenbasis of S Sᴴ, once a layer has needed it.
        columns: What EP needs of the codewords, likewise.
        traffic: The model that turns the LLRs into a prior, if there is one.
    """

    signal: Tensor
    y: Tensor
    s: Operator
    scenario: Scenario
    noise_var: Tensor
    rounding: Tensor
    floor: Tensor
    shares: Tensor
    dead: Tensor | None = None
    log_odds: Tensor | None = None
    antenna_noise: Tensor | None = None
    basis: PlaneBasis | None = None
    columns: Any = None
    traffic: TrafficOfSlots | None = None

    @property
    def thermal(self) -> Tensor:
        """For each antenna, all that is in y beside S X."""
        return (self.noise_var if self.antenna_noise is None else self.antenna_noise) + self.floor

    def zeros(self) -> Tensor:
        """Zeros like X, [..., D·F, parts, N]. They take no memory."""
        *leading, antennas, parts, _ = self.y.shape
        taps = self.s.taps
        return self.y.new_zeros(()).expand(*leading, taps * antennas, parts, self.s.size // taps)

    def noise_level(self, z: Tensor) -> Tensor:
        """For each antenna, the mean of |Z|² over the symbols and over the antennas that share its noise."""
        energy = (z * z).sum((-2, -1), keepdim=True)
        return torch.add(self.floor, self.pooled(energy), alpha=1 / z.shape[-1])

    def pooled(self, values: Tensor) -> Tensor:
        """A value for each antenna, replaced by its mean over the antennas that share its noise."""
        if self.antenna_noise is not None:
            return values
        return _pooled(values, self.shares)


class Powers(NamedTuple):
    """What a scenario implies for Y, in plain numbers, so that a trace reads none of its tensors.

    Attributes:
        noise: σ².
        signal: The mean power of S X at its strongest radio unit.
        leakage: The share of it that the taps leave out.
    """

    noise: float
    signal: float
    leakage: float

    @staticmethod
    def of(scenario: Scenario) -> "Powers":
        leakage = 0.0 if scenario.delays is None or scenario.on_grid else scenario.delays.leakage
        return Powers(float(scenario.noise_var), float((scenario.received_power - scenario.noise_var).max()), leakage)


def observe(y: Tensor, s: Operator, scenario: Scenario, powers: Powers, log_odds: Tensor | None = None) -> Observation:
    """For slots y [..., L, F] whose antennas are all taken as live."""
    planes = to_planes(y).contiguous() * s.scale
    noise_var = powers.noise * s.scale.square()
    limits = torch.finfo(planes.dtype)
    one_share = planes.new_ones(()) / scenario.antennas
    shares = one_share.expand(*planes.shape[:-3], scenario.radio_units, scenario.antennas, 1, 1)
    level = _pooled(for_each_column(column_energy(planes.detach())), shares) / planes.shape[-1]
    level = level + limits.eps * (
        powers.signal + noise_var
    )  # this gives a silent radio unit, or an empty slot, a scale
    rounding = (limits.eps**2 * level).clamp_min(limits.tiny)
    floor = rounding + powers.leakage * level if powers.leakage else rounding
    return Observation(y, planes, s, scenario, noise_var, rounding, floor, shares, log_odds=log_odds)


def dead_antennas(energy: Tensor) -> Tensor:
    """From the `energy` [..., F] that each antenna receives, those that deliver zeros while others do not."""
    return (energy == 0) & (energy.amax(-1, keepdim=True) > 0)


def without_dead_antennas(observation: Observation) -> Observation:
    """The observation in which a dead antenna's noise drowns everything, and counts in no mean."""
    y = observation.y.detach()
    energy = column_energy(y)
    dead = dead_antennas(energy)
    loudest = energy.amax(-1, keepdim=True) / y.shape[-1] + observation.noise_var
    floor = torch.where(dead, _DEAD_NOISE * loudest, observation.floor.flatten(-3))
    live = (~dead).to(y.dtype).view(observation.shares.shape)
    shares = live / live.sum(-3, keepdim=True).clamp_min(1)
    return observation._replace(floor=for_each_column(floor), dead=for_each_column(dead), shares=shares)


def _pooled(values: Tensor, shares: Tensor) -> Tensor:
    means = (values.reshape_as(shares) * shares).sum(-3, keepdim=True)
    return means.expand_as(shares).reshape_as(values)
