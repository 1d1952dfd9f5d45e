"""Channels that arrive from one direction, which is each user's own."""

import math

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import Array, array, number, whole
from torchura._core.errors import TorchuraError
from torchura.system.channels.channel import Channel, Senders, correlation_matters
from torchura.system.channels.correlation import scattering_in_sector
from torchura.system.network import Network, once_per_scenario
from torchura.system.simulation.streams import Streams

_MOST_RAYS = 1000  # long before that, their sum is Gaussian


class Rays(Channel):
    """Each user reaches each radio unit, a half-wavelength linear array, in a narrow bundle of rays.

    The bundle's direction is drawn anew for every user and radio unit. So the antennas of one user are strongly
    correlated, although on average over the users they may hardly be. Each ray has a Gaussian amplitude. With delays,
    each path has rays of its own around the user's direction.

    Args:
        spread_deg: The standard deviation of a ray's angle around its user's direction.
        sector_deg: The width of the sector over which that direction is uniform.
        rays: How many there are in a bundle.
        angles_deg: [U, B], the centre of each location's sector, from each radio unit's broadside. By default it
            follows from the scenario's positions as for `Fading`, and is 0 without them.

    Example:
        >>> scenario = ura.Scenario([[1.0]], 0.1, 256, length=48, antennas=32, noise_var=0.5, channel=ura.Rays())
        >>> scenario.channel
        Rays(spread_deg=2, sector_deg=120, rays=20)
    """

    def __init__(
        self, *, spread_deg: float = 2.0, sector_deg: float = 120.0, rays: int = 20, angles_deg: Array | None = None
    ) -> None:
        self.spread_deg = number("spread_deg", spread_deg, 0, 360)
        self.sector_deg = number("sector_deg", sector_deg, 0, 360)
        self.rays = whole("rays", rays, maximum=_MOST_RAYS)
        self.angles_deg = None if angles_deg is None else array("angles_deg", angles_deg).detach()

    def __repr__(self) -> str:
        return f"Rays(spread_deg={self.spread_deg:g}, sector_deg={self.sector_deg:g}, rays={self.rays})"

    def check(self, scenario: Network) -> None:
        if scenario.real:
            raise TorchuraError("rays are complex, but the scenario is real")
        if self.angles_deg is not None and self.angles_deg.shape != scenario.gains.shape:
            raise TorchuraError(
                f"angles_deg must have shape {list(scenario.gains.shape)}, got {list(self.angles_deg.shape)}"
            )

    def draw(self, scenario: Network, location: Tensor, rng: np.random.Generator) -> Tensor:
        return self._paths(scenario, location, Streams([rng], [len(location)]), paths=1)[:, 0]

    def draw_senders(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Senders:
        if self._draws_otherwise():
            return super().draw_senders(scenario, location, streams, paths)
        return Senders(self._paths(scenario, location, streams, paths))

    def mean_gains(self, scenario: Network) -> Tensor:
        return super().mean_gains(scenario) if self._draws_otherwise() else scenario.gains

    def antenna_correlation(self, scenario: Network) -> Tensor:
        return super().antenna_correlation(scenario) if self._draws_otherwise() else _correlation(self, scenario)

    def is_correlated(self, scenario: Network) -> bool:
        if self._draws_otherwise():
            return super().is_correlated(scenario)
        return correlation_matters(self.antenna_correlation(scenario), samples=math.inf)

    def _paths(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Tensor:
        """[K, P, F]."""
        units = scenario.radio_units
        centres = self._centres_deg(scenario).expand(scenario.locations, -1)[location]
        direction = centres + self.sector_deg * (streams.uniform(1, units)[0] - 0.5)
        angles = direction[:, None, :, None] + self.spread_deg * streams.normal((paths, units, self.rays), real=True)
        amplitudes = streams.fast().normal((paths, units, self.rays), real=False)
        rays = amplitudes * (scenario.gains.detach()[location, None, :, None] / self.rays).sqrt()

        step = torch.exp(1j * math.pi * angles.deg2rad().sin())  # from one antenna to the next
        antennas = []
        for _ in range(scenario.antennas):
            antennas.append(rays.sum(-1))
            rays = rays * step
        return torch.stack(antennas, dim=-1).flatten(2)

    def _centres_deg(self, scenario: Network) -> Tensor:
        """[U or 1, B]."""
        if self.angles_deg is not None:
            return self.angles_deg
        if scenario.geometry is not None:
            return scenario.geometry.directions().detach().rad2deg()
        return torch.zeros(1, scenario.radio_units, dtype=torch.float64)

    def _draws_otherwise(self) -> bool:
        """Whether a subclass has replaced `draw`, so that the closed forms cannot be relied on."""
        return type(self).draw is not Rays.draw


@once_per_scenario
def _correlation(rays: Rays, scenario: Network) -> Tensor:
    angles = (rays._centres_deg(scenario).deg2rad(), math.radians(rays.spread_deg), math.radians(rays.sector_deg))
    return scattering_in_sector(scenario.antennas, *angles)
