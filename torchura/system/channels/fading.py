"""Rayleigh fading, and the usual departures from it."""

import copy
import math

import numpy as np
import torch
from scipy.special import ndtri, pdtr
from torch import Tensor

from torchura._core.blocks import block_diagonal, diagonal_blocks
from torchura._core.checks import Array, array, number, require, whole
from torchura._core.errors import TorchuraError, warn
from torchura.system.channels.channel import Channel, GainProfiles, Latents, Senders, measured_gains
from torchura.system.channels.correlation import (
    antenna_distance,
    as_blocks,
    local_scattering,
    matrix_root,
    require_antenna_matrices,
    require_covariance,
    scale_blocks,
)
from torchura.system.geometry import Geometry
from torchura.system.network import Network, once_per_scenario
from torchura.system.simulation.streams import Streams

_NEPER_PER_DB = math.log(10) / 10
_MOST_COLLIDING = 100  # past the Poisson tail of any activity that a double can tell from 1
_GATHERED_ENTRIES = 2**20  # of matrix roots at a time, since each user takes a copy of its own
_RARE_COUNT = 1e-3  # a number of users that is rarer than this gets no probability of its own
_ROUNDED_SUM = 0.02  # chances that were written with two digits may miss a sum of 1 by this
_UNIT_DIAGONAL = 1e-6  # a diagonal this close to 1 differs from it by rounding in single precision
# Shadowing as discrete levels. Gains within 3 dB of each other are hard to tell apart through fading.
_LEVEL_STEP_DB, _LEVEL_RANGE, _MOST_LEVELS = 3.0, 3.0, 33  # the range is in standard deviations


class Fading(Channel):
    """Rayleigh fading on the scenario's gains, and departures from it that can be combined.

    Args:
        spread: Each user stands uniformly in its tile, and has the gains of that point.
        shadowing_db: Standard deviation of log-normal shadowing with median 1, for each user and radio unit.
        rician_k: Linear power ratio of the line of sight to the scattered part. Each user reaches each radio
            unit, a half-wavelength linear array, with a uniform phase and angle. With delays, only the first
            path has a line of sight.
        correlation: A number ρ, for correlation ρ^|i−j| between antennas i and j of a radio unit; or the
            correlation E[hᴴh] at unit gains: [U, B, M, M] for each location and radio unit, [F, F] or [U, F, F].
            A diagonal that is not 1 scales the gains: the scenario multiplies its gains by it, and warns.
        collisions: The users of a codeword are Poisson in number, with at least one as often as the
            activity says, and their channels add.
        angular_spread_deg: Correlate the antennas by `local_scattering`, with this standard deviation of the angle.
        angles_deg: [U, B], the direction of each location from each radio unit's broadside. By default it follows
            from the scenario's positions, with every array along the second axis.
        in_gains: The scenario's gains already include the diagonal of `correlation`, so they are not scaled again.
        max_users: The most users of one codeword. Their Poisson law is cut off there, and a `MatchedDenoiser`
            counts up to it. By default it counts only as far as a number has a chance of 1e-3. Implies `collisions`.
        count_law: [most] or [U, most], the chances that an active codeword has 1, 2, ... users, in place of the
            Poisson law. Implies `collisions`.

    Example:
        >>> channel = ura.Fading(shadowing_db=4, count_law=[0.5, 0.3, 0.2])
        >>> channel.user_counts(ura.scenarios.wyner(channel=channel))[0].tolist()
        [0.5, 0.3, 0.2]
    """

    # A subclass is stored as its attributes, which may predate these.
    angular_spread_deg: float | None = None
    angles_deg: Tensor | None = None
    in_gains = False
    max_users: int | None = None
    count_law: Tensor | None = None

    def __init__(
        self,
        *,
        spread: bool = False,
        shadowing_db: float = 0.0,
        rician_k: float = 0.0,
        correlation: Array = 0.0,
        collisions: bool = False,
        angular_spread_deg: float | None = None,
        angles_deg: Array | None = None,
        in_gains: bool = False,
        max_users: int | None = None,
        count_law: Array | None = None,
    ) -> None:
        self.spread = bool(spread)
        self.shadowing_db = number("shadowing_db", shadowing_db, 0, 50)
        self.rician_k = number("rician_k", rician_k, 0)
        self.correlation = array("correlation", correlation, complex_ok=True).detach()
        self.collisions = bool(collisions) or max_users is not None or count_law is not None
        self.in_gains = bool(in_gains)
        if self.correlation.ndim == 0:
            number("correlation", self.correlation, -1, 1)
        else:
            require_covariance("correlation", self.correlation)
        if angular_spread_deg is not None:
            self.angular_spread_deg = number("angular_spread_deg", angular_spread_deg, 0)
            if self.correlation.any():
                raise TorchuraError("give correlation or angular_spread_deg, not both")
        if angles_deg is not None:
            self.angles_deg = array("angles_deg", angles_deg).detach()
            if angular_spread_deg is None:
                raise TorchuraError("angles_deg needs angular_spread_deg")
        if max_users is not None:
            self.max_users = whole("max_users", max_users)
            if count_law is not None:
                raise TorchuraError("give max_users or count_law, not both")
        if count_law is not None:
            self.count_law = _checked_law(count_law)

    def __repr__(self) -> str:
        options = vars(self) | {"correlation": self.correlation.item() if self.correlation.ndim == 0 else "matrix"}
        shown = {name: "array" if isinstance(value, Tensor) else value for name, value in options.items()}
        return f"Fading({', '.join(f'{name}={value}' for name, value in shown.items() if value)})"

    def check(self, scenario: Network) -> None:
        geometry = scenario.geometry
        if self.spread and (geometry is None or geometry.tiles is None or geometry.path_loss is None):
            raise TorchuraError("spread users need a scenario with positions, tiles and a PathLoss")
        if self.correlation.ndim:
            require_antenna_matrices("correlation", self.correlation, scenario)
        if self.count_law is not None and self.count_law.shape[:-1] not in ((), (1,), (scenario.locations,)):
            raise TorchuraError(f"count_law has {len(self.count_law)} rows for {scenario.locations} locations")
        if self.angular_spread_deg is None:
            return
        if scenario.real:
            raise TorchuraError("local scattering is complex, but the scenario is real")
        if self.angles_deg is None and geometry is None:
            raise TorchuraError("angular_spread_deg needs angles_deg, or a scenario with positions")
        if self.angles_deg is not None and self.angles_deg.shape != scenario.gains.shape:
            raise TorchuraError(
                f"angles_deg must have shape {list(scenario.gains.shape)}, got {list(self.angles_deg.shape)}"
            )

    def separate_gains(self, scenario: Network) -> tuple[Tensor, Channel]:
        if self.in_gains or not self._is_scaled():
            return scenario.gains, self
        scale, diagonal = self._scale(scenario), self.correlation.diagonal(dim1=-2, dim2=-1).real
        warn(
            f"the diagonal of correlation is not 1 (it runs from {diagonal.min():.3g} to {diagonal.max():.3g}), so it "
            "scales the gains: scenario.gains now holds the products. If the gains that you gave are the true "
            "powers already, set in_gains=True; otherwise give a matrix with a unit diagonal to avoid this warning."
        )
        channel = copy.copy(self)
        channel.in_gains = True
        return scenario.gains * scale, channel

    def draw(self, scenario: Network, location: Tensor, rng: np.random.Generator) -> Tensor:
        paths, codeword, _ = self._senders(scenario, location, Streams([rng], [len(location)]), paths=1)
        if codeword is None:
            return paths[:, 0]
        return paths.new_zeros(len(location), paths.shape[2]).index_add_(0, codeword, paths[:, 0])

    def draw_senders(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Senders:
        if self._is_subclass():
            return super().draw_senders(scenario, location, streams, paths)
        return self._senders(scenario, location, streams, paths)

    def mean_gains(self, scenario: Network) -> Tensor:
        gains = _geometry(scenario).tile_gains() * self._scale(scenario) if self.spread else scenario.gains
        if (law := self._stated_law(scenario)) is not None:
            gains = gains * (law * torch.arange(1, law.shape[1] + 1)).sum(1, keepdim=True)
        elif self.collisions:
            gains = gains * (-torch.log1p(-scenario.activity) / scenario.activity)[:, None]
        gains = gains * math.exp((_NEPER_PER_DB * self.shadowing_db) ** 2 / 2)
        return measured_gains(self, scenario, expected=gains) if self._is_subclass() else gains

    def antenna_correlation(self, scenario: Network) -> Tensor:
        if self.is_correlated(scenario) and not self._correlates():  # a subclass correlates them in its own way
            return super().antenna_correlation(scenario)
        blocks = _scattering(self, scenario)
        if self.rician_k:
            # Over a uniform angle, the line of sight correlates antennas d apart by J₀(πd).
            distance = antenna_distance(scenario.antennas)
            sight = (distance == 0).double() if scenario.real else torch.special.bessel_j0(math.pi * distance)
            if blocks.shape[-1] != scenario.antennas:
                sight = block_diagonal(sight.expand(scenario.radio_units, -1, -1))
            blocks = (blocks + self.rician_k * sight) / (1 + self.rician_k)
        if not self._is_scaled():
            return blocks
        return scale_blocks(blocks, _reciprocal(self._scale(scenario)).sqrt().repeat_interleave(scenario.antennas, 1))

    def is_correlated(self, scenario: Network) -> bool:
        return self._correlates() or (self._is_subclass() and super().is_correlated(scenario))

    def is_gaussian(self, scenario: Network) -> bool:
        return not (self._is_subclass() or self.spread or self.shadowing_db or self.rician_k or self.collisions)

    def is_spread(self, scenario: Network) -> bool:
        return self.spread and not self._is_subclass()

    def user_counts(self, scenario: Network) -> Tensor:
        if (law := self._stated_law(scenario)) is not None:
            return law
        if not self.collisions or self._is_subclass():
            return super().user_counts(scenario)
        common = (_poisson_law(scenario, _MOST_COLLIDING) > _RARE_COUNT).any(0)
        return _poisson_law(scenario, max(2, int(common.nonzero().max()) + 1))

    def gain_profiles(self, scenario: Network, most: int, rng: np.random.Generator) -> GainProfiles | None:
        if self._is_subclass():
            return None
        if self.spread:
            position = _geometry(scenario).cover(most)
            # Each radio unit meets every quantile of the shadowing once.
            rank = rng.permuted(np.tile(np.arange(most)[:, None], scenario.radio_units), axis=0)
            shadowing = self._shadowing(torch.from_numpy(ndtri((rank + 0.5) / most)))
            gains = _geometry(scenario).gains(position).detach() * self._scale(scenario)[:, None] * shadowing
            return GainProfiles(gains, torch.full(gains.shape[:2], 1 / most, dtype=torch.float64), False, position)
        each_side = math.ceil(_LEVEL_RANGE * max(1, self.shadowing_db / _LEVEL_STEP_DB)) if self.shadowing_db else 0
        count = min(2 * each_side + 1, _MOST_LEVELS, most)
        reach = min(_LEVEL_RANGE, math.sqrt(2 * (count - 1)) if count > 3 else count - 1)
        levels = torch.linspace(-reach, reach, count, dtype=torch.float64)
        gains = scenario.gains.detach()[:, None] * self._shadowing(levels)[:, None]
        return GainProfiles(gains, (-levels.square() / 2).softmax(0).expand(len(gains), -1), independent=True)

    def _senders(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Senders:
        return self._composed(scenario, location, self._latents(scenario, location, streams, paths))

    def _latents(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Latents:
        codeword = position = None
        if self.collisions:
            law, uniform = self._stated_law(scenario), streams.uniform(1)[0]
            if law is None:
                codeword = _colliding_users(scenario.activity.detach()[location], uniform)
            else:
                codeword = torch.repeat_interleave(1 + (uniform[:, None] >= law.cumsum(1)[location, :-1]).sum(1))
            location, streams = location[codeword], streams.regrouped(codeword)
        if self.spread:
            position = _geometry(scenario).place(location, streams.uniform(3))
            gains = _geometry(scenario).gains(position).detach()
        else:
            gains = _unscaled_gains(self, scenario)[location]
        shadowing = streams.normal((scenario.radio_units,), real=True) if self.shadowing_db else None
        white = streams.fast().normal((paths, scenario.total_antennas), scenario.real)
        sight = _line_of_sight(scenario, streams) if self.rician_k else None
        return Latents(white, gains, shadowing, sight, codeword, position)

    def _composed(self, scenario: Network, location: Tensor, latents: Latents) -> Senders:
        fading, gains, shadowing, sight, codeword, position = latents
        if shadowing is not None:
            gains = gains * self._shadowing(shadowing)
        if self._correlates():
            location = location if codeword is None else location[codeword]
            fading = _coloured(fading, _roots(self, scenario).to(fading.dtype), location)
        if sight is not None:
            fading = fading.clone()
            fading[:, 0] = (fading[:, 0] + math.sqrt(self.rician_k) * sight) / math.sqrt(1 + self.rician_k)
        return Senders(fading * gains.sqrt().repeat_interleave(scenario.antennas, dim=1)[:, None], codeword, position)

    def _gaussian_part(self) -> "Fading | None":
        return None if self._is_subclass() else self

    def _amplitudes(self, latents: Latents) -> tuple[Tensor, Tensor | None]:
        """The a [J, B, P] and m [J, P, F] or None for which the paths are a·(white + m), before any correlation."""
        white, gains, shadowing, sight, *_ = latents
        gains = gains if shadowing is None else gains * self._shadowing(shadowing)
        first = (torch.arange(white.shape[1]) == 0).double()
        amplitudes = (gains[..., None] / (1 + self.rician_k * first)).sqrt()
        return amplitudes, None if sight is None else math.sqrt(self.rician_k) * first[:, None] * sight[:, None]

    def _antenna_blocks(self, scenario: Network) -> Tensor | None:
        """[U or 1, B, M, M], the correlation of the scattered part within each radio unit, if there is any."""
        if not self._correlates():
            return None
        return diagonal_blocks(_scattering(self, scenario), scenario.antennas).flatten(1, 2)

    def _stated_law(self, scenario: Network) -> Tensor | None:
        """[U, most], if `count_law` or `max_users` was given."""
        if self.count_law is not None:
            return (self.count_law / self.count_law.sum(-1, keepdim=True)).expand(scenario.locations, -1)
        return None if self.max_users is None else _poisson_law(scenario, self.max_users)

    def _shadowing(self, deviations: Tensor) -> Tensor:
        return (_NEPER_PER_DB * self.shadowing_db * deviations).exp()

    def _correlates(self) -> bool:
        return self.angular_spread_deg is not None or self.correlation.ndim > 0 or bool(self.correlation)

    def _is_subclass(self) -> bool:
        """A subclass may draw anything, so the closed forms cannot be relied on for it."""
        return type(self) is not Fading

    def _is_scaled(self) -> bool:
        if self.correlation.ndim == 0:
            return False
        return bool((self.correlation.diagonal(dim1=-2, dim2=-1) - 1).abs().max() > _UNIT_DIAGONAL)

    def _scale(self, scenario: Network) -> Tensor:
        """[U or 1, B or 1], the factor by which the diagonal of the correlation scales the power."""
        if not self._is_scaled():
            return torch.ones(1, 1, dtype=torch.float64)
        diagonal = self.correlation.diagonal(dim1=-2, dim2=-1).real
        mean = diagonal.reshape(-1, scenario.radio_units, scenario.antennas).mean(2).clamp_min(0)
        return (mean + self.rician_k) / (1 + self.rician_k)


@once_per_scenario
def _scattering(fading: Fading, scenario: Network) -> Tensor:
    """The correlation of the scattered part, in blocks [U or 1, G, K, K]."""
    given = fading.correlation
    if fading.angular_spread_deg is not None:
        angles = _geometry(scenario).directions().rad2deg() if fading.angles_deg is None else fading.angles_deg
        return local_scattering(angles.detach(), scenario.antennas, fading.angular_spread_deg)
    if given.ndim == 0:
        return given.pow(antenna_distance(scenario.antennas)).expand(1, scenario.radio_units, -1, -1)
    return given if given.ndim == 4 else as_blocks(given.reshape(-1, *given.shape[-2:]), scenario.antennas)


@once_per_scenario
def _roots(fading: Fading, scenario: Network) -> Tensor:
    return matrix_root(_scattering(fading, scenario))


@once_per_scenario
def _unscaled_gains(fading: Fading, scenario: Network) -> Tensor:
    """The gains without the correlation's diagonal, which the roots apply."""
    return scenario.gains.detach() * _reciprocal(fading._scale(scenario))


def _coloured(white: Tensor, roots: Tensor, location: Tensor) -> Tensor:
    """White fading [J, P, F] times the roots [U or 1, G, K, K] of each user's location."""
    groups = white.unflatten(2, (roots.shape[1], roots.shape[2]))
    if len(roots) == 1:
        return torch.einsum("jpgk,gkm->jpgm", groups, roots[0]).flatten(2)
    size = max(1, _GATHERED_ENTRIES // roots[0].numel())
    parts = zip(groups.split(size), location.split(size), strict=True)
    return torch.cat([torch.einsum("jpgk,jgkm->jpgm", part, roots[place]) for part, place in parts]).flatten(2)


def _checked_law(count_law: Array) -> Tensor:
    law = array("count_law", count_law).detach()
    if law.ndim not in (1, 2) or not law.numel():
        raise TorchuraError(f"count_law must be [most] or [U, most], got shape {list(law.shape)}")
    require("count_law", law, law >= 0, "hold chances, which are not negative")
    require("the sum of count_law", law.sum(-1), (law.sum(-1) - 1).abs() <= _ROUNDED_SUM, "be 1")
    return law


def _poisson_law(scenario: Network, most: int) -> Tensor:
    """[U, most], given that a codeword has from 1 to `most` users."""
    rate, users = -torch.log1p(-scenario.activity.detach()), torch.arange(1, most + 1, dtype=torch.float64)
    return (users * rate.log()[:, None] - (users + 1).lgamma()).softmax(1)


def _colliding_users(activity: Tensor, uniform: Tensor) -> Tensor:
    """[J], the codeword of each user, by inverting the Poisson distribution above its mass at zero."""
    rate = -torch.log1p(-activity).numpy()
    level = 1 + np.expm1(-rate) * uniform.numpy()
    users = np.ones(len(rate), dtype=np.int64)
    for count in range(1, _MOST_COLLIDING):
        if not (more := level > pdtr(count, rate)).any():
            break
        users += more
    return torch.repeat_interleave(torch.from_numpy(users))


def _line_of_sight(scenario: Network, streams: Streams) -> Tensor:
    phase, angle = 2 * math.pi * streams.uniform(2, scenario.radio_units, 1)
    wave = torch.exp(1j * (phase + math.pi * angle.sin() * torch.arange(scenario.antennas))).flatten(1)
    return wave.real.sign() if scenario.real else wave


def _reciprocal(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, 1 / scale, 0)


def _geometry(scenario: Network) -> Geometry:
    assert scenario.geometry is not None
    return scenario.geometry
