"""Calling any denoiser from a layer."""

from collections.abc import Callable
from typing import TypeAlias, cast

import torch
from torch import Tensor, nn

from torchura._core.planes import entry_power, for_each_column, from_planes, is_diagonal, over_taps, to_planes
from torchura.denoisers.calling import denoise
from torchura.denoisers.contract import traits_of, uncompiled
from torchura.denoisers.location import LocationDenoiser
from torchura.denoisers.noise import Noise
from torchura.denoisers.on_planes import OnPlanes, Recalibration, runs_on_planes
from torchura.detectors.layers.covariance import follows_errors
from torchura.detectors.layers.observation import Observation
from torchura.system.scenario import Scenario

Output: TypeAlias = tuple[Tensor, Tensor, Tensor]
"""The mean, the LLR and the Jacobian."""

OnComplex: TypeAlias = Callable[[Observation, Tensor, Noise, int | None, Recalibration | None], Output]
"""As `denoise_complex`, without its first two arguments."""


class Denoising:
    """A denoiser, ready for the planes of one observation. Ours run on planes, and any other gets complex arrays.

    Args:
        denoiser: η.
        observation: Gives the precision, and the rows that X holds.
        covariance_block: The size of the blocks in which it takes a noise covariance. None if it takes a variance.
        onsager_block: The size of the Jacobian's blocks. None stands for the diagonal.
        by_row: Whether each row has a noise of its own, as in EP.
        on_complex: What to call in place of the denoiser.
    """

    def __init__(
        self,
        denoiser: nn.Module,
        observation: Observation,
        covariance_block: int | None,
        onsager_block: int | None,
        by_row: bool,
        on_complex: OnComplex | None = None,
    ) -> None:
        self.denoiser, self.covariance_block, self.onsager_block = denoiser, covariance_block, onsager_block
        self.form = (covariance_block, onsager_block, by_row)
        self.follows_errors = covariance_block is not None and follows_errors(denoiser)
        if by_row:
            self.follows_errors = self.follows_errors and traits_of(denoiser).takes_directions and on_complex is None
        self._on_complex = on_complex
        self._on_planes = None
        self.pools_antennas = False
        if on_complex is None and runs_on_planes(denoiser) and (by_row or onsager_block is None):
            ours, s = cast(LocationDenoiser, denoiser), observation.s
            self.pools_antennas = by_row and ours._pools_antennas and observation.antenna_noise is None
            noise_by_row = by_row or s.energy is not None
            self._on_planes = OnPlanes(
                ours, s.precision, s.rows, noise_by_row=noise_by_row, summed=not by_row, pooled=self.pools_antennas
            )

    def __call__(self, observation: Observation, r: Tensor, c: Tensor, recalibration: Recalibration | None) -> Output:
        """Denoise the planes r in noise c.

        Both c and the Jacobian, which is summed over the rows and taps, are blocks [..., F/K, K, K]. For K = 1
        that is a value for each antenna.
        """
        s = observation.s
        if self._on_planes is None or not is_diagonal(c):
            mean, llr, jacobian = self._complex(observation, r, Noise.of_blocks(c), self.onsager_block, recalibration)
            return mean, llr, for_each_column(jacobian) if self.onsager_block is None else jacobian
        c, recalibration = over_taps(c, s.taps), _with_traffic(observation, recalibration)
        if s.energy is not None:
            c = c / s.energy
        factor, llr, slope = self._on_planes(entry_power(r), c, r.shape[-2] / 2, observation.log_odds, recalibration)
        if s.taps > 1:
            slope = slope.unflatten(-3, (s.taps, -1)).sum(-4)
        return r * factor, llr, slope

    def for_rows(self, observation: Observation) -> "Denoising":
        """The same denoiser, ready for `each_row`."""
        return Denoising(self.denoiser, observation, self.covariance_block, None, by_row=True)

    def each_row(
        self,
        observation: Observation,
        r: Tensor,
        c: Tensor,
        recalibration: Recalibration | None,
        directions: Tensor | None = None,
    ) -> Output:
        """Denoise the planes r in a noise c for each row and radio unit, [..., D·B, 1 or M, 1, N].

        The Jacobian is each row's slope, in the shape of c. For `directions`, see `Traits.takes_directions`.
        """
        units = r.unflatten(-3, (c.shape[-4], -1))
        if self._on_planes is not None and self.pools_antennas:
            count = _live_antennas(observation) * (r.shape[-2] / 2)
            power = _mean_over_antennas(observation, entry_power(units).unsqueeze(-2)).flatten(-3)
            factor, llr, slope = self._on_planes(
                power, c.squeeze(-2), count, observation.log_odds, _with_traffic(observation, recalibration)
            )
            return (units * factor.unsqueeze(-2)).flatten(-4, -3), llr, slope.reshape(c.shape)

        of_antennas = noise_of_each_entry(observation, c, units.shape[-3])
        if self._on_planes is not None:
            power, half = entry_power(r), r.shape[-2] / 2
            factor, llr, slope = self._on_planes(
                power, of_antennas, half, observation.log_odds, _with_traffic(observation, recalibration)
            )
            mean = r * factor
        else:
            noise = Noise(from_planes(of_antennas), "row", directions)
            mean, llr, slope = self._complex(observation, r, noise, None, recalibration)
            slope = slope.real.mT
        slope = slope.reshape(*units.shape[:-2], 1, -1)
        return mean, llr, slope if c.shape[-3] > 1 else _mean_over_antennas(observation, slope)

    def _complex(
        self, observation: Observation, r: Tensor, noise: Noise, block: int | None, recalibration: Recalibration | None
    ) -> Output:
        arguments = (observation, from_planes(r), noise, block, recalibration)
        if self._on_complex is None:
            mean, llr, jacobian = denoise_complex(self.denoiser, self.covariance_block, *arguments)
        else:
            mean, llr, jacobian = self._on_complex(*arguments)
        return to_planes(mean).contiguous(), llr, jacobian


def denoise_complex(
    denoiser: nn.Module,
    covariance_block: int | None,
    observation: Observation,
    r: Tensor,
    noise: Noise,
    block: int | None,
    recalibration: Recalibration | None,
) -> Output:
    """Denoise r [..., N, D·F]. The `noise` is that of the F antennas, or of each entry of r.

    The Jacobian is summed over the rows and taps, unless each row has its own noise.
    """
    s, by_row = observation.s, noise.form == "row"
    noise = noise.in_blocks(covariance_block, observation.scenario.antennas, r)
    if not by_row and s.taps > 1:
        noise = noise.for_taps(s.taps)
    energy = None if by_row or s.energy is None else s.energy[:, None]

    def with_prior(log_odds: Tensor | None) -> Output:
        return denoise(
            denoiser, r, noise, block=None if by_row else block, rows=s.rows, energy=energy, log_odds=log_odds
        )

    mean, llr, jacobian = with_prior(observation.log_odds)
    if (recalibration := _with_traffic(observation, recalibration)) is not None:
        change = recalibration(llr) - llr
        llr = llr + change
        if traits_of(denoiser).takes_prior:  # to a row's posterior, more LLR is the same as a higher prior
            mean, _, jacobian = with_prior(_prior_log_odds(denoiser, observation) + change)
    if not by_row and s.taps > 1:
        axis = r.ndim - 2
        jacobian = jacobian.unflatten(axis, (s.taps, -1)).sum(axis)
    return mean, llr, jacobian


def noise_of_each_entry(observation: Observation, c: Tensor, antennas: int) -> Tensor:
    """From each radio unit's noise [..., D·B, 1 or M, 1, N] to that of its `antennas`, [..., D·F, 1, N]."""
    c = c.expand(*c.shape[:-3], antennas, 1, -1).flatten(-4, -3)
    if observation.dead is None:
        return c
    return c.maximum(over_taps(observation.floor * observation.dead, observation.s.taps))


def row_activity(scenario: Scenario, size: int, like: Tensor) -> Tensor:
    """[N], the scenario's activity of each of its `size` codewords."""
    return scenario.activity.repeat_interleave(scenario.codewords, output_size=size).to(like.dtype).to(like.device)


def assumed_log_odds(denoiser: nn.Module) -> Tensor | None:
    """[N], the prior of a denoiser of ours, or of one inside it. None stands for the scenario's."""
    for part in uncompiled(denoiser).modules():
        if isinstance(part, LocationDenoiser):
            return part.log_odds[part.group_location].repeat_interleave(part._group_size)
    return None


def _with_traffic(observation: Observation, learned: Recalibration | None) -> Recalibration | None:
    """A layer's `learned` change of the LLR, and then the traffic's."""
    if (traffic := observation.traffic) is None:
        return learned

    def recalibration(llr: Tensor) -> Tensor:
        llr = llr if learned is None else learned(llr)
        return llr + traffic.evidence(llr, observation.log_odds)

    return recalibration


def _prior_log_odds(denoiser: nn.Module, observation: Observation) -> Tensor:
    """[..., N], the caller's prior, or else the one that the denoiser assumes."""
    if observation.log_odds is not None:
        return observation.log_odds
    if (assumed := assumed_log_odds(denoiser)) is not None:
        return assumed.to(observation.y.dtype)
    return torch.logit(row_activity(observation.scenario, observation.s.size // observation.s.taps, observation.y))


def _live_antennas(observation: Observation) -> Tensor:
    """How many antennas of each tap and radio unit are live, [..., D·B, 1, 1]."""
    count = (observation.shares > 0).sum(-3).to(observation.y.dtype)
    return over_taps(count, observation.s.taps)


def _mean_over_antennas(observation: Observation, values: Tensor) -> Tensor:
    """From [..., D·B, M, 1, N] to the mean over the live antennas, [..., D·B, 1, 1, N]."""
    if observation.dead is None:
        return values.mean(-3, keepdim=True)
    is_live = (observation.shares > 0).tile(observation.s.taps, 1, 1, 1)
    return (values * is_live).sum(-3, keepdim=True) / _live_antennas(observation).clamp_min(1).unsqueeze(-1)
