"""True channels: what the simulator draws, whatever the detector assumes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.special import pdtr
from torch import Tensor

from torchura._core.checks import Array, array, number, require
from torchura._core.errors import TorchuraError
from torchura._core.random import normal
from torchura._core.tensors import power

if TYPE_CHECKING:
    from torchura.system.scenario import Scenario

_NEPER_PER_DB = math.log(10) / 10
_MOST_COLLIDING = 100  # past the Poisson tail of any activity that a double can tell from 1


class Channel(ABC):
    """The law of an active codeword's channel vector. Subclass it for a model of your own."""

    @abstractmethod
    def draw(self, scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
        """Channels [K, F] in double precision, for K active codewords at `location` [K]."""

    def check(self, scenario: Scenario) -> None:  # noqa: B027
        """Raise `TorchuraError` if this channel cannot serve the scenario."""


class Fading(Channel):
    """Rayleigh fading on the scenario's gains, and departures from it that can be combined.

    Args:
        spread: Each user stands uniformly in its tile, and has the gains of that point.
        shadowing_db: Standard deviation of log-normal shadowing with median 1, for each user and radio unit.
        rician_k: Linear power ratio of the line of sight to the scattered part. Each user reaches each radio
            unit, a half-wavelength linear array, with a uniform phase and angle.
        correlation: A number ρ, for correlation ρ^|i−j| between antennas i and j of a radio unit; or the
            correlation matrix E[hᴴh] at unit gains, [F, F] or [U, F, F].
        collisions: The users of a codeword are Poisson in number, with at least one as often as the
            activity says, and their channels add.
    """

    def __init__(
        self,
        *,
        spread: bool = False,
        shadowing_db: float = 0.0,
        rician_k: float = 0.0,
        correlation: Array = 0.0,
        collisions: bool = False,
    ) -> None:
        self.spread = bool(spread)
        self.shadowing_db = number("shadowing_db", shadowing_db, 0, 50)
        self.rician_k = number("rician_k", rician_k, 0)
        self.correlation = array("correlation", correlation, complex_ok=True).detach()
        self.collisions = bool(collisions)
        if self.correlation.ndim == 0:
            number("correlation", self.correlation, -1, 1)
        else:
            require_covariance("correlation", self.correlation)

    def __repr__(self) -> str:
        correlation = self.correlation.item() if self.correlation.ndim == 0 else "matrix"
        options = vars(self) | {"correlation": correlation}
        return f"Fading({', '.join(f'{name}={value}' for name, value in options.items() if value)})"

    def check(self, scenario: Scenario) -> None:
        geometry = scenario.geometry
        if self.spread and (geometry is None or geometry.tiles is None or geometry.path_loss is None):
            raise TorchuraError("spread users need a scenario with positions, tiles and a PathLoss")
        if self.correlation.ndim:
            require_antenna_matrices("correlation", self.correlation, scenario)

    def draw(self, scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
        if not self.collisions:
            return self._draw_users(scenario, location, rng)
        rate = -torch.log1p(-scenario.activity.detach()[location]).numpy()
        # Invert the Poisson distribution above its mass at zero.
        level = 1 + np.expm1(-rate) * rng.random(len(rate))
        users = np.ones(len(rate), dtype=np.int64)
        for count in range(1, _MOST_COLLIDING):
            if not (more := level > pdtr(count, rate)).any():
                break
            users += more
        codeword = torch.repeat_interleave(torch.from_numpy(users))
        channels = self._draw_users(scenario, location[codeword], rng)
        return channels.new_zeros(len(location), channels.shape[1]).index_add_(0, codeword, channels)

    def _draw_users(self, scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
        if self.spread:
            assert scenario.geometry is not None
            gains = scenario.geometry.gains(scenario.geometry.scatter(location, rng)).detach()
        else:
            gains = scenario.gains.detach()[location]
        if self.shadowing_db:
            gains = gains * (_NEPER_PER_DB * self.shadowing_db * normal(rng, gains.shape, real=True)).exp()

        fading = normal(rng, (len(location), scenario.total_antennas), scenario.real)
        if self.correlation.any():
            root = matrix_root(self._correlation_matrix(scenario)).to(fading.dtype)
            fading = fading @ root if root.ndim == 2 else (fading[:, None] @ root[location])[:, 0]
        if self.rician_k:
            sight = _line_of_sight(scenario, len(location), rng)
            fading = (fading + math.sqrt(self.rician_k) * sight) / math.sqrt(1 + self.rician_k)
        return fading * gains.sqrt().repeat_interleave(scenario.antennas, dim=1)

    def _correlation_matrix(self, scenario: Scenario) -> Tensor:
        if self.correlation.ndim:
            return self.correlation
        return _per_radio_unit(scenario, self.correlation.pow)


class ChannelBank(Channel):
    """Your own channel vectors, drawn with replacement.

    Args:
        vectors: [U, K, F], K for each location; or [K, F], which all locations share unless `location` says
            where each was taken.
        location: [K], the location of each vector, counted from 0.
    """

    def __init__(self, vectors: Array, location: Array | None = None) -> None:
        self.vectors = array("vectors", vectors, complex_ok=True).detach()
        self.location = None
        if self.vectors.ndim == 3 and location is None:
            location = torch.arange(len(self.vectors)).repeat_interleave(self.vectors.shape[1])
            self.vectors = self.vectors.flatten(0, 1)
        if self.vectors.ndim != 2 or not self.vectors.numel():
            raise TorchuraError(f"vectors must be [K, F] or [U, K, F], got shape {list(self.vectors.shape)}")
        if location is not None:
            labels = array("location", location).flatten()
            if len(labels) != len(self.vectors):
                raise TorchuraError(f"location has {len(labels)} entries for {len(self.vectors)} vectors")
            require("location", labels, (labels >= 0) & (labels == labels.round()), "be whole and from 0")
            self.location, order = labels.long().sort(stable=True)
            self.vectors = self.vectors[order]

    def __repr__(self) -> str:
        return f"ChannelBank({len(self.vectors)} vectors)"

    def check(self, scenario: Scenario) -> None:
        if self.vectors.shape[1] != scenario.total_antennas:
            raise TorchuraError(
                f"vectors must have one column for each of the {scenario.total_antennas} antennas, "
                f"got {self.vectors.shape[1]}"
            )
        if scenario.real and self.vectors.is_complex():
            raise TorchuraError("vectors are complex, but the scenario is real")
        if self.location is not None and not self.location.unique().equal(torch.arange(scenario.locations)):
            raise TorchuraError(
                f"the bank needs vectors for each location from 0 to {scenario.locations - 1} and no other, "
                f"but has {len(self.location.unique())} from {self.location[0]} to {self.location[-1]}"
            )

    def draw(self, scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
        uniform = torch.from_numpy(rng.random(len(location)))
        if self.location is None:
            index = (uniform * len(self.vectors)).long()
        else:
            counts = self.location.bincount()
            index = (counts.cumsum(0) - counts)[location] + (uniform * counts[location]).long()
        return self.vectors[index].to(torch.float64 if scenario.real else torch.complex128)

    def _correlation_matrix(self) -> Tensor:
        """[U or 1, F, F]."""
        banks = self.vectors.split(len(self.vectors) if self.location is None else self.location.bincount().tolist())
        moments = torch.stack([bank.mH @ bank for bank in banks])
        scale = moments.diagonal(dim1=-2, dim2=-1).real.clamp_min(1e-300).rsqrt()
        return scale[:, :, None] * moments * scale[:, None, :]


def mean_gains(scenario: Scenario) -> Tensor:
    """The true mean power of an active codeword at each radio unit, [U, B].

    It is what a fair Bernoulli-Gaussian baseline assumes: `scenario.replace(gains=mean_gains(scenario))`.
    For a `Channel` of your own it is the scenario's gains.
    """
    channel, gains = scenario.channel, scenario.gains
    if isinstance(channel, ChannelBank):
        powers = power(channel.vectors).unflatten(1, (-1, scenario.antennas)).mean(2)
        if channel.location is None:
            return powers.mean(0).expand_as(gains).clone()
        return torch.zeros_like(gains).index_add(0, channel.location, powers) / channel.location.bincount()[:, None]
    if isinstance(channel, Fading):
        if channel.spread:
            assert scenario.geometry is not None
            gains = scenario.geometry.tile_gains()
        if channel.collisions:
            gains = gains * (-torch.log1p(-scenario.activity) / scenario.activity)[:, None]
        return gains * math.exp((_NEPER_PER_DB * channel.shadowing_db) ** 2 / 2)
    return gains


def channel_covariance(scenario: Scenario) -> Tensor:
    """E[hᴴh] of an active codeword, [U, F, F]: the scenario's gains with the channel's correlation."""
    channel = scenario.channel
    correlation = torch.eye(scenario.total_antennas, dtype=torch.float64)
    if isinstance(channel, Fading):
        correlation = channel._correlation_matrix(scenario)
        if channel.rician_k and not scenario.real:
            # Over a uniform angle, the line of sight correlates antennas d apart by J₀(πd).
            sight = _per_radio_unit(scenario, lambda d: torch.special.bessel_j0(math.pi * d.double()))
            correlation = (correlation + channel.rician_k * sight) / (1 + channel.rician_k)
    elif isinstance(channel, ChannelBank):
        correlation = channel._correlation_matrix()
    amplitude = scenario.gains.sqrt().repeat_interleave(scenario.antennas, dim=1)
    return amplitude[:, :, None] * correlation * amplitude[:, None, :]


def is_gaussian(channel: Channel) -> bool:
    """Whether active rows are exactly Gaussian with `channel_covariance`."""
    return type(channel) is Fading and not (
        channel.spread or channel.shadowing_db or channel.rician_k or channel.collisions
    )


def is_correlated(channel: Channel) -> bool:
    """Whether the antennas are correlated by design, or in a bank by more than a line of sight would make them."""
    if isinstance(channel, ChannelBank):
        correlation = channel._correlation_matrix()
        samples = len(channel.vectors) / len(correlation)
        return bool(correlation.triu(1).abs().max() > 0.35 + 3 / math.sqrt(samples))
    return isinstance(channel, Fading) and bool(channel.correlation.any())


def matrix_root(covariance: Tensor) -> Tensor:
    """The Hermitian square root, which exists for singular matrices too."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH


def require_covariance(name: str, matrix: Tensor) -> None:
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
        raise TorchuraError(f"{name} must be [F, F] or [U, F, F], got shape {list(matrix.shape)}")
    slack = 1e-6 * matrix.abs().amax((-2, -1))
    if ((matrix - matrix.mH).abs().amax((-2, -1)) > slack).any():
        raise TorchuraError(f"{name} must be Hermitian")
    if (torch.linalg.eigvalsh(matrix)[..., 0] < -slack).any():
        raise TorchuraError(f"{name} must be positive semidefinite")


def require_antenna_matrices(name: str, matrix: Tensor, scenario: Scenario) -> None:
    square = [scenario.total_antennas] * 2
    if list(matrix.shape) not in (square, [scenario.locations, *square]):
        raise TorchuraError(
            f"{name} must have shape {square} or {[scenario.locations, *square]}, got {list(matrix.shape)}"
        )
    if scenario.real and matrix.is_complex():
        raise TorchuraError(f"{name} is complex, but the scenario is real")


def _per_radio_unit(scenario: Scenario, by_distance: Callable[[Tensor], Tensor]) -> Tensor:
    """[F, F]: a function of the distance between two antennas of one radio unit, and zero between units."""
    antenna = torch.arange(scenario.antennas)
    return torch.block_diag(*[by_distance((antenna[:, None] - antenna).abs())] * scenario.radio_units)


def _line_of_sight(scenario: Scenario, users: int, rng: np.random.Generator) -> Tensor:
    phase, angle = 2 * math.pi * torch.from_numpy(rng.random((2, users, scenario.radio_units, 1)))
    wave = torch.exp(1j * (phase + math.pi * angle.sin() * torch.arange(scenario.antennas))).flatten(1)
    return wave.real.sign() if scenario.real else wave
