"""Multipath, timing offsets and propagation delays."""

import math

import torch
from torch import Tensor

from torchura._core.checks import Array, array, number, require, whole
from torchura._core.errors import TorchuraError
from torchura.system.network import Network

_SPEED_OF_LIGHT = 299_792_458.0  # in m/s
_WHOLE = 1e-9  # in samples; converting from seconds leaves a whole delay this close to whole
# TDLC300 of 3GPP TS 38.104, annex G.
_TDLC300_NS = (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595)
_TDLC300_DB = (-6.9, 0.0, -7.7, -2.5, -2.4, -9.9, -8.0, -6.6, -7.1, -13.0, -14.2, -16.0)
_WIDEST_SPREAD = 4  # subcarriers; a high-speed train has about one, so more is a mistake of units
_EXPONENTIAL_REACH = 5.0  # in decay constants; less than 1% of the power comes later


class Delays:
    """The paths by which a user arrives, and how late it may be. The L symbols of a slot are then subcarriers.

        Y[l, f] = Σ_n S[l, n] Σ_p h[n, p, f] · exp(−2πi · l · (τ_p + t_n) / L) + noise

    Paths fade independently, and each user has one timing offset t, uniform from `earliest` to `latest`.
    Times are in samples, or in seconds if `subcarrier_spacing` is given. One sample is 1 / (L · spacing) seconds.

    Args:
        paths: [P], the delays τ.
        powers: [P], their linear powers, which are scaled to sum to 1. Equal by default.
        latest: The largest timing offset.
        earliest: The smallest timing offset.
        subcarrier_spacing: In Hz.
        propagation: Add the time that light takes from the user to each radio unit. This applies if the
            spacing is given and the scenario has positions, which are then in metres.
        frequency_offset: A carrier error common to all users, in Hz if the spacing is given and otherwise in
            subcarriers. Only the simulator knows of it.
        frequency_spread: Each user has a further carrier error of its own, uniform within ± this, in the same
            units. `MatchingPursuit` models it.
        leakage: The share of the mean power that the taps may leave out. A smaller one takes more taps.

    Example:
        >>> delays = ura.Delays(paths=[0, 0.3, 2.2], powers=[1, 0.5, 0.1], latest=10)
        >>> ura.scenarios.wyner(length=128, delays=delays).taps
        15
    """

    frequency_spread = 0.0  # for a subclass that was saved without one

    def __init__(
        self,
        paths: Array = (0.0,),
        powers: Array | None = None,
        latest: float = 0.0,
        *,
        earliest: float = 0.0,
        subcarrier_spacing: float | None = None,
        propagation: bool = True,
        frequency_offset: float = 0.0,
        frequency_spread: float = 0.0,
        leakage: float = 1e-4,
    ) -> None:
        self.paths = _per_path("paths", paths)
        given = torch.ones_like(self.paths) if powers is None else _per_path("powers", powers)
        if len(given) != len(self.paths):
            raise TorchuraError(f"powers has {len(given)} entries for {len(self.paths)} paths")
        require("paths", self.paths, self.paths >= 0, "not be negative")
        require("powers", given, given > 0, "be linear (not dB) and positive")
        # Powers that were scaled before stay as they are, so that a stored scenario draws the same slots.
        self.powers = given if math.isclose(given.sum(), 1, rel_tol=1e-12) else given / given.sum()
        self.earliest = number("earliest", earliest)
        self.latest = number("latest", latest)
        if self.latest < self.earliest:
            raise TorchuraError(f"latest must be at least earliest = {self.earliest:g}, got {self.latest:g}")
        self.subcarrier_spacing = (
            None if subcarrier_spacing is None else number("subcarrier_spacing", subcarrier_spacing, 0, strict=True)
        )
        self.propagation = bool(propagation)
        self.frequency_offset = number("frequency_offset", frequency_offset)
        self.frequency_spread = number("frequency_spread", frequency_spread, 0)
        self.leakage = number("leakage", leakage, 1e-12, 0.5)

    @classmethod
    def tdlc300(
        cls,
        subcarrier_spacing: float,
        latest: float = 0.0,
        *,
        earliest: float = 0.0,
        propagation: bool = True,
        frequency_offset: float = 0.0,
        frequency_spread: float = 0.0,
        leakage: float = 1e-4,
    ) -> "Delays":
        """TDLC300 of 3GPP TS 38.104, annex G: 12 paths within 2.6 µs, with an rms delay spread of 300 ns.

        Args:
            subcarrier_spacing, latest, earliest: As for `Delays`. Times are in seconds.
            propagation, frequency_offset, frequency_spread, leakage: As for `Delays`.
        """
        return cls(
            [1e-9 * delay for delay in _TDLC300_NS],
            [10 ** (level / 10) for level in _TDLC300_DB],
            latest,
            earliest=earliest,
            subcarrier_spacing=number("subcarrier_spacing", subcarrier_spacing),
            propagation=propagation,
            frequency_offset=frequency_offset,
            frequency_spread=frequency_spread,
            leakage=leakage,
        )

    @classmethod
    def exponential(
        cls,
        delay_spread: float,
        latest: float = 0.0,
        *,
        count: int = 12,
        earliest: float = 0.0,
        subcarrier_spacing: float | None = None,
        propagation: bool = True,
        frequency_offset: float = 0.0,
        frequency_spread: float = 0.0,
        leakage: float = 1e-4,
    ) -> "Delays":
        """`count` evenly spaced paths whose power falls exponentially, with this rms `delay_spread`.

        Args:
            latest, earliest, subcarrier_spacing: As for `Delays`.
            propagation, frequency_offset, frequency_spread, leakage: As for `Delays`.
        """
        steps = torch.linspace(0, _EXPONENTIAL_REACH, whole("count", count, 2), dtype=torch.float64)
        powers = (-steps).softmax(0)
        rms = (powers @ (steps - powers @ steps).square()).sqrt()
        return cls(
            steps * number("delay_spread", delay_spread, 0, strict=True) / rms,
            powers,
            latest,
            earliest=earliest,
            subcarrier_spacing=subcarrier_spacing,
            propagation=propagation,
            frequency_offset=frequency_offset,
            frequency_spread=frequency_spread,
            leakage=leakage,
        )

    def __repr__(self) -> str:
        unit = "samples" if self.subcarrier_spacing is None else "s"
        options = [f"{len(self.paths)} path{'s' * (len(self.paths) > 1)} up to {self.paths.max():.3g} {unit}"]
        names = ("earliest", "latest", "subcarrier_spacing", "frequency_offset", "frequency_spread")
        options += [f"{name}={getattr(self, name):.4g}" for name in names if getattr(self, name)]
        return f"Delays({', '.join(options)})"

    def check(self, scenario: Network) -> None:
        """Raise `TorchuraError` if these delays cannot serve the scenario."""
        if scenario.real:
            raise TorchuraError("delays turn the phase of each subcarrier, but the scenario is real")
        earliest, latest = self.offset_range(scenario)
        longest = float(self.path_delays(scenario).max() + self.propagation_delays(scenario).max())
        if (span := longest + max(latest, 0) - min(earliest, 0)) >= scenario.length:
            hint = "" if self.subcarrier_spacing is None else "; with a subcarrier_spacing, all times are in seconds"
            raise TorchuraError(
                f"the delays reach {span:.4g} samples, but {scenario.length} subcarriers can only tell delays "
                f"below {scenario.length} apart{hint}"
            )
        if (spread := self._in_subcarriers(self.frequency_spread)) > _WIDEST_SPREAD:
            raise TorchuraError(
                f"frequency_spread is {spread:.4g} subcarriers, and may be at most {_WIDEST_SPREAD}; it is in Hz only "
                "if a subcarrier_spacing is given"
            )

    def path_delays(self, scenario: Network) -> Tensor:
        """[P], in samples."""
        return self.paths * self._samples_per_unit(scenario)

    def offset_range(self, scenario: Network) -> tuple[float, float]:
        """The earliest and the latest timing offset, in samples."""
        return self.earliest * self._samples_per_unit(scenario), self.latest * self._samples_per_unit(scenario)

    def propagates(self, scenario: Network) -> bool:
        """Whether propagation delays apply in this scenario."""
        return self.propagation and self.subcarrier_spacing is not None and scenario.geometry is not None

    def propagation_delays(self, scenario: Network, points: Tensor | None = None) -> Tensor:
        """In samples, from points [..., 2 or 3] (the locations by default) to each radio unit: [..., B].

        Where they do not apply, the result is a zero of shape [1, 1].
        """
        geometry = scenario.geometry
        if geometry is None or not self.propagates(scenario):
            return torch.zeros(1, 1, dtype=torch.float64)
        distance = geometry.displacements(geometry.locations if points is None else points).norm(dim=-1).detach()
        return distance / _SPEED_OF_LIGHT * self._samples_per_unit(scenario)

    def are_whole(self, scenario: Network) -> bool:
        """Whether every user arrives at the same whole delays."""
        if self.latest > self.earliest or self.propagates(scenario):
            return False
        delays = self.path_delays(scenario) + self.offset_range(scenario)[0]
        return bool((delays - delays.round()).abs().max() < _WHOLE)

    def _in_subcarriers(self, frequency: float) -> float:
        return frequency / (self.subcarrier_spacing or 1)

    def _samples_per_unit(self, scenario: Network) -> float:
        return 1.0 if self.subcarrier_spacing is None else scenario.length * self.subcarrier_spacing


def phases(delays: Tensor, length: int) -> Tensor:
    """exp(−2πi·lτ/L) on each subcarrier l, [..., L], for delays τ [...] in samples."""
    angle = delays[..., None] * (-2 * math.pi / length * torch.arange(length, dtype=delays.dtype, device=delays.device))
    return torch.complex(angle.cos(), angle.sin())


def carrier_turns(errors: Tensor, length: int) -> Tensor:
    """What carrier errors [...], in subcarriers, multiply the L samples of a symbol by: [..., L].

    The phase is zero in the middle of the symbol, so that the channel keeps its meaning.
    """
    time = (torch.arange(length, dtype=errors.dtype, device=errors.device) + 0.5) / length - 0.5
    return torch.exp(2j * math.pi * errors[..., None] * time)


def _per_path(name: str, value: Array) -> Tensor:
    values = array(name, value).detach().squeeze()
    if values.ndim > 1 or not values.numel():
        raise TorchuraError(f"{name} needs one value for each path, got shape {list(values.shape)}")
    return values.reshape(-1)
