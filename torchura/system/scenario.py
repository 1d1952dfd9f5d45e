"""The one description of a network, which the simulator, the detectors and the theory all read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchura._core.checks import Array, array, number, per_location, require, whole
from torchura._core.errors import TorchuraError, suggestion
from torchura._core.memory import require_memory
from torchura.system.channels.channel import Channel
from torchura.system.channels.delays import Delays
from torchura.system.channels.fading import Fading
from torchura.system.channels.tap_basis import tap_basis, tap_shares
from torchura.system.geometry import Geometry, PathLoss
from torchura.system.traffic import Traffic

_SAME_BASIS = 1e-6  # its entries are near 1, and X is held in single precision


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario:
    """Y = S X + noise, with Y of shape [L, F], S [L, N] and X [N, F].

    The N rows of X are grouped into U locations. Column b·M + m is antenna m of radio unit b, so F = B·M.
    A row of location u is zero, or with probability `activity[u]` the channel of a user.
    With `delays`, a row of X holds D taps of that channel: column d·F + f is tap d of antenna f.

    Values are kept as float64 tensors on the CPU. Those that require gradients keep them, for the theory.

    Args:
        gains: [U, B], the linear power gain from each location to each radio unit. Zero is allowed.
        activity: One value or [U], each in (0, 1).
        codewords: One value or [U], the number of codewords of a location.
        length: L, the symbols in a slot.
        antennas: M, the antennas of each radio unit.
        noise_var: σ², per sample, real and imaginary part together. The SNR is 1 / (L σ²).
        real: Whether signals are real-valued.
        channel: The true channel, which slots follow. By default Rayleigh fading on `gains`. A
            `BernoulliGaussian` denoiser assumes that default whatever is given here; a `MatchedDenoiser` knows it.
        geometry: The positions behind the gains; see `from_positions`.
        delays: Multipath and timing offsets. The L symbols are then subcarriers.
        traffic: How the codewords that are sent depend on each other; see `Markov` and `Groups`.

    Example:
        >>> scenario = ura.Scenario([[1, 0.5], [0.5, 1]], [0.1, 0.2], 2048, 1024, antennas=2, noise_var=1e-4)
        >>> scenario.total_codewords, scenario.total_antennas
        (4096, 4)
    """

    gains: Tensor
    activity: Tensor
    codewords: Tensor
    length: int
    antennas: int
    noise_var: float | Tensor
    real: bool
    channel: Channel
    geometry: Geometry | None
    delays: Delays | None
    traffic: Traffic | None = None

    def __init__(
        self,
        gains: Array,
        activity: Array,
        codewords: Array,
        length: int,
        antennas: int,
        noise_var: float | Tensor,
        real: bool = False,
        *,
        channel: Channel | None = None,
        geometry: Geometry | None = None,
        delays: Delays | None = None,
        traffic: Traffic | None = None,
    ) -> None:
        gains = array("gains", gains)
        if gains.ndim != 2 or not gains.numel():
            raise TorchuraError(f"gains must have shape [locations, radio units], got {list(gains.shape)}")
        require("gains", gains, gains >= 0, "be linear powers (not dB) and not negative")
        activity = per_location("activity", activity, len(gains))
        require("activity", activity, (activity > 0) & (activity < 1), "lie in (0, 1)")
        sizes = per_location("codewords", codewords, len(gains))
        require("codewords", sizes, (sizes >= 1) & (sizes < 2**48) & (sizes % 1 == 0), "be whole and positive")
        noise = number("noise_var", noise_var, 0)
        if not noise and not gains.any():
            raise TorchuraError("gains and noise_var are all zero, so nothing is received")
        if channel is not None and not isinstance(channel, Channel):
            raise TorchuraError(f"channel must be a Fading, a ChannelBank or a Channel, got {channel!r}")
        if delays is not None and not isinstance(delays, Delays):
            raise TorchuraError(f"delays must be a Delays, got {delays!r}")
        if traffic is not None and not isinstance(traffic, Traffic):
            raise TorchuraError(f"traffic must be a Markov, a Groups or a Traffic, got {traffic!r:.60}")
        if geometry is not None and (len(geometry.locations), len(geometry.radio_units)) != gains.shape:
            raise TorchuraError(f"gains of shape {list(gains.shape)} do not fit the scenario's positions")

        differentiable = isinstance(noise_var, Tensor) and noise_var.requires_grad
        vars(self).update(
            gains=gains,
            activity=activity,
            codewords=sizes.long(),
            length=whole("length", length),
            antennas=whole("antennas", antennas),
            noise_var=array("noise_var", noise_var).reshape(()) if differentiable else noise,
            real=bool(real),
            channel=channel or Fading(),
            geometry=geometry,
            delays=delays,
            traffic=traffic,
        )
        self.channel.check(self)
        gains, channel = self.channel.separate_gains(self)
        vars(self).update(gains=gains, channel=channel)
        if delays is not None:
            delays.check(self)
        if traffic is not None:
            traffic.check(self)

    @classmethod
    def from_positions(
        cls,
        locations: Array,
        radio_units: Array,
        *,
        activity: Array,
        codewords: Array,
        length: int,
        antennas: int,
        noise_var: float | None = None,
        snr_rx_db: float | None = None,
        path_loss: Callable[[Tensor], Tensor] | None = None,
        torus: Array | None = None,
        tiles: Array | None = None,
        real: bool = False,
        channel: Channel | None = None,
        delays: Delays | None = None,
        traffic: Traffic | None = None,
    ) -> "Scenario":
        """A scenario whose gains follow from distances.

        `activity`, `codewords`, `length`, `antennas`, `noise_var`, `real`, `channel`, `delays` and `traffic` are as
        for `Scenario`.

        Args:
            locations: [U, D], with D = 1, 2 or 3 coordinates.
            radio_units: [B, D].
            snr_rx_db: The SNR over the strongest link. Give this or `noise_var`.
            path_loss: From a tensor of distances to linear gains; `PathLoss()` by default.
            torus: The periods at which distances wrap, such as (width, height).
            tiles: [U, corners, D], the convex area of each location, for users spread over it.
        """
        if (noise_var is None) == (snr_rx_db is None):
            raise TorchuraError("give exactly one of noise_var and snr_rx_db")
        path_loss = path_loss or PathLoss()
        law = path_loss if isinstance(path_loss, PathLoss) else None
        geometry = Geometry(locations, radio_units, torus=torus, tiles=tiles, path_loss=law)
        gains = array("the gains from path_loss", geometry.gains(geometry.locations, path_loss))
        noise = gains.max() * noise_at("snr_rx_db", snr_rx_db, length) if noise_var is None else noise_var
        return cls(
            gains,
            activity,
            codewords,
            length,
            antennas,
            noise,
            real,
            channel=channel,
            geometry=geometry,
            delays=delays,
            traffic=traffic,
        )

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with these `changes` to its arguments. `noise_var` stays as it is when `length` changes."""
        names = [field.name for field in fields(self)]
        for name in changes.keys() - names:
            raise TorchuraError(f"a scenario has no '{name}'; {suggestion(name, names)}")
        return replace(self, **changes)

    def detach(self) -> "Scenario":
        """This scenario without any autograd graph."""
        tracked = {name: value for name, value in vars(self).items() if getattr(value, "requires_grad", False)}
        return self.replace(**{name: value.detach() for name, value in tracked.items()}) if tracked else self

    @property
    def locations(self) -> int:
        """U."""
        return self.gains.shape[0]

    @property
    def radio_units(self) -> int:
        """B."""
        return self.gains.shape[1]

    @property
    def total_antennas(self) -> int:
        """F = B·M."""
        return self.radio_units * self.antennas

    @property
    def total_codewords(self) -> int:
        """N."""
        return int(self.codewords.sum())

    @property
    def taps(self) -> int:
        """D, the coefficients that describe a frequency response. Without delays it is 1."""
        return 1 if self.delays is None else self.tap_basis.shape[1]

    @property
    def columns(self) -> int:
        """D·F, the columns of X."""
        return self.taps * self.total_antennas

    @property
    def tap_basis(self) -> Tensor:
        """Φ, [L, D] with ΦᴴΦ = L·I: the frequency response of each tap."""
        return torch.ones(self.length, 1, dtype=torch.float64) if self.delays is None else tap_basis(self.delays, self)

    @property
    def tap_gains(self) -> Tensor:
        """[U, D, B], the gains shared among the taps."""
        return self.gains[:, None] if self.delays is None else self.gains[:, None] * self._tap_shares

    @cached_property
    def _tap_shares(self) -> Tensor:
        assert self.delays is not None
        with torch.inference_mode(False):  # the result is kept, and may enter a graph later
            return tap_shares(self.delays, self, self.channel.is_spread(self))

    @property
    def sequence(self) -> int | None:
        """How many slots a sequence has, or None if slots do not depend on each other."""
        return None if self.traffic is None else self.traffic.slots

    @property
    def on_grid(self) -> bool:
        """Whether the taps are the paths themselves: whole delays, and no timing, propagation or frequency offset."""
        delays = self.delays
        return delays is None or (delays.are_whole(self) and not (delays.frequency_offset or delays.frequency_spread))

    @property
    def row_location(self) -> Tensor:
        """[N], the location of each row of X."""
        require_memory(8 * self.total_codewords, f"indexing {self.total_codewords:,} codewords", "use fewer")
        return torch.repeat_interleave(self.codewords)

    @property
    def load(self) -> Tensor:
        """[U], codewords per symbol: α."""
        return self.codewords.double() / self.length

    @property
    def received_power(self) -> Tensor:
        """[B], the mean of |Y|² at each radio unit that the gains imply, for codewords of unit energy."""
        return self.noise_var + (self.load * self.activity) @ self.gains

    @property
    def snr_db(self) -> float:
        """The transmit SNR 1 / (L σ²), in dB."""
        noise = number("noise_var", self.noise_var)
        return -10 * math.log10(self.length * noise) if noise else math.inf

    def __repr__(self) -> str:
        return (
            f"Scenario(U={self.locations}, N={self.total_codewords}, L={self.length}, B={self.radio_units}, "
            f"M={self.antennas}, transmit SNR {self.snr_db:z.1f} dB, {'real, ' * self.real}{self.channel!r}"
            f"{'' if self.delays is None else f', {self.delays!r}'}"
            f"{'' if self.traffic is None else f', {self.traffic!r}'})"
        )


def noise_at(name: str, snr_db: float | None, length: int) -> float:
    """σ² = 1 / (L·SNR)."""
    return 10 ** (-number(name, snr_db, -300, 300) / 10) / whole("length", length)


def require_same_shape(scenario: Scenario, other: Scenario, what: str, *, taps: bool = True) -> None:
    """Two scenarios may differ in their statistics, but not in what rows and columns mean.

    Without `taps`, only what y means must agree, and the delays may differ.
    """
    for name in ("length", "radio_units", "antennas", "real", "codewords"):
        ours, theirs = (torch.as_tensor(getattr(each, name)).tolist() for each in (scenario, other))
        if ours != theirs:
            raise TorchuraError(f"{what} differ in {name}: {ours!s:.60} against {theirs!s:.60}")
    if taps and not same_taps(scenario, other):
        raise TorchuraError(f"{what} differ in delays, and so in their taps: {scenario.delays} against {other.delays}")


def same_taps(scenario: Scenario, other: Scenario) -> bool:
    """Whether the columns of X mean the same in two scenarios of one length."""
    ours, theirs = scenario.tap_basis + 0j, other.tap_basis + 0j
    return ours.shape == theirs.shape and torch.allclose(ours, theirs, rtol=0, atol=_SAME_BASIS)
