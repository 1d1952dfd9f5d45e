"""What the simulator, the detectors and the theory ask of a true channel."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchura._core.blocks import diagonal_blocks
from torchura._core.checks import as_tensor, require_finite
from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.tensors import power, signal_dtype
from torchura.system.channels.correlation import unit_diagonal
from torchura.system.network import Network, once_per_scenario
from torchura.system.simulation.streams import Streams

# A channel is measured on about this many numbers in all, which takes a fraction of a second.
_MEASURED_ENTRIES = 2**22
_FEWEST_SAMPLES, _MOST_SAMPLES = 128, 16384  # for each location
_CHANCE = 5.0  # standard errors; chance does not reach this far, even among a million entries
# A line of sight at a uniform angle correlates neighbours by |J₀(π)| = 0.30, which a detector can ignore.
_HARMLESS_CORRELATION = 0.35
_SAMPLE_SCATTER = 3.0  # over √samples: how far the largest sample correlation of independent antennas strays


class Senders(NamedTuple):
    """The J users of K active codewords.

    Attributes:
        paths: [J, P, F], each user's channel on P independently fading paths, each at the user's whole power.
        codeword: [J], which of the K each user sent, ascending; or None if each codeword has one user.
        position: [J, 2 or 3], or None if users stand at their location.
    """

    paths: Tensor
    codeword: Tensor | None = None
    position: Tensor | None = None


class Latents(NamedTuple):
    """What the channels of J users are made of. Given the rest, they are affine in `white`.

    Attributes:
        white: [J, P, F], independent unit Gaussians: the fast fading before any correlation.
        gains: [J, B], before shadowing.
        shadowing: [J, B], independent unit Gaussians; or None.
        sight: [J, F], the line of sight, of unit modulus; or None.
        codeword, position: As in `Senders`.
    """

    white: Tensor
    gains: Tensor
    shadowing: Tensor | None
    sight: Tensor | None
    codeword: Tensor | None
    position: Tensor | None


class GainProfiles(NamedTuple):
    """The gains of one user as a discrete law. Given its gains, the user's channel is Gaussian.

    Attributes:
        gains: [U, K, B], K profiles for each location.
        weights: [U, K], their probabilities.
        independent: Whether each radio unit picks its own of the K, and not all the same one.
        position: [U, K, 2 or 3], where the user of each profile stands; or None.
    """

    gains: Tensor
    weights: Tensor
    independent: bool = False
    position: Tensor | None = None


class Channel(ABC):
    """The law of an active codeword's channel vector. Subclass it for a model of your own.

    Only `draw` is needed. The other methods describe the channel, by default from samples of `draw`. Override
    those whose answer you know exactly.

    Example:
        >>> class Steady(ura.Channel):
        ...     def draw(self, scenario, location, rng):
        ...         return scenario.gains[location].sqrt().repeat_interleave(scenario.antennas, 1)
        >>> ura.mean_gains(ura.scenarios.wyner(crosstalk=0.25, channel=Steady())).tolist()
        [[1.0, 0.25], [0.25, 1.0]]
    """

    @abstractmethod
    def draw(self, scenario: Network, location: Tensor, rng: np.random.Generator) -> Tensor:
        """Channels [K, F] in double precision, for K active codewords at `location` [K]."""

    def check(self, scenario: Network) -> None:  # noqa: B027
        """Raise `TorchuraError` if this channel cannot serve the scenario."""

    def separate_gains(self, scenario: Network) -> tuple[Tensor, "Channel"]:
        """The gains [U, B] and the channel that a scenario keeps, so that a channel can move a factor into them."""
        return scenario.gains, self

    def mean_gains(self, scenario: Network) -> Tensor:
        """[U, B], the mean power of an active codeword at one antenna of each radio unit."""
        return measured_gains(self, scenario, expected=scenario.gains)

    def antenna_correlation(self, scenario: Network) -> Tensor:
        """E[hᴴh] at unit mean gains: [U or 1, B, M, M], or [U or 1, 1, F, F] if radio units are coupled."""
        return _measure(self, scenario).correlation

    def is_correlated(self, scenario: Network) -> bool:
        """Whether the antennas are correlated enough to matter to a detector."""
        measured = _measure(self, scenario)
        return correlation_matters(measured.correlation, measured.samples)

    def is_gaussian(self, scenario: Network) -> bool:
        """Whether active rows are exactly Gaussian with the scenario's gains, so that the exact theory holds."""
        return False

    def is_spread(self, scenario: Network) -> bool:
        """Whether users stand anywhere in their tiles, and not at their location."""
        return False

    def user_counts(self, scenario: Network) -> Tensor:
        """[U, most], the probabilities that an active codeword has 1, 2, ... users."""
        return torch.ones(scenario.locations, 1, dtype=torch.float64)

    def gain_profiles(self, scenario: Network, most: int, rng: np.random.Generator) -> GainProfiles | None:
        """At most `most` profiles for a `MatchedDenoiser`. With None, it fits them to samples."""
        return None

    def draw_senders(self, scenario: Network, location: Tensor, streams: Streams, paths: int) -> Senders:
        """The users of K codewords in several slots. By default each path is a `draw` of its own."""
        slots = zip(location.split(list(streams.sizes)), streams.fast().generators, strict=True)
        drawn = [checked_draw(self, scenario, part.repeat_interleave(paths), rng) for part, rng in slots]
        return Senders(torch.cat(drawn).unflatten(0, (len(location), paths)))

    def _gaussian_part(self) -> Any:
        """The `Fading` whose `Latents` this channel is made of, if it is. Importance sampling can then fade a user."""
        return None

    def _amplified(self, factor: float) -> "Channel":
        """This channel for a scenario whose gains are `factor` times as large. Most channels follow the gains."""
        return self


def checked_draw(channel: Channel, scenario: Network, location: Tensor, rng: np.random.Generator) -> Tensor:
    """`channel.draw`, held to its contract, since the channel may be a user's."""
    name, shape = f"{type(channel).__name__}.draw", [len(location), scenario.total_antennas]
    channels = as_tensor(name, channel.draw(scenario, location, rng))
    if list(channels.shape) != shape:
        raise TorchuraError(f"{name} must return shape {shape}, got {list(channels.shape)}")
    if scenario.real and channels.is_complex():
        raise TorchuraError(f"{name} returned complex values, but the scenario is real")
    require_finite(name, channels)
    return channels.to("cpu", signal_dtype(torch.float64, scenario.real))


def measured_gains(channel: Channel, scenario: Network, expected: Tensor) -> Tensor:
    """[U, B], the mean gains of samples; or the `expected` ones, which are exact, if the samples agree with them."""
    measured = _measure(channel, scenario)
    agrees = (measured.gains - expected).abs() <= _CHANCE * measured.gain_error
    return expected if agrees.all() else measured.gains.clone()


def correlation_matters(correlation: Tensor, samples: float) -> bool:
    """Whether a sample correlation exceeds what chance and a line of sight would give."""
    return bool(correlation.triu(1).abs().max() > _HARMLESS_CORRELATION + _SAMPLE_SCATTER / math.sqrt(samples))


class _Measurement(NamedTuple):
    gains: Tensor
    gain_error: Tensor
    correlation: Tensor
    samples: int


@once_per_scenario
def _measure(channel: Channel, scenario: Network) -> _Measurement:
    locations, antennas = scenario.locations, scenario.antennas
    samples = min(max(_MEASURED_ENTRIES // (locations * scenario.total_antennas), _FEWEST_SAMPLES), _MOST_SAMPLES)
    rng = generator(0, "probe")
    # A network too large for F×F matrices is taken to have uncoupled radio units.
    width = scenario.total_antennas if locations * scenario.total_antennas**2 <= _MEASURED_ENTRIES else antennas
    gains, errors, moments = [], [], []
    for location in range(locations):
        h = checked_draw(channel, scenario, torch.full((samples,), location), rng)
        deviation, mean = torch.std_mean(power(h).unflatten(1, (-1, antennas)).mean(2), dim=0)
        groups = h.unflatten(1, (-1, width)).transpose(0, 1)
        gains.append(mean)
        errors.append(deviation / math.sqrt(samples))
        moments.append(groups.mH @ groups)
    correlation = _beyond_chance(unit_diagonal(torch.stack(moments)), antennas, _CHANCE / math.sqrt(samples))
    return _Measurement(torch.stack(gains), torch.stack(errors), correlation, samples)


def _beyond_chance(correlation: Tensor, antennas: int, chance: float) -> Tensor:
    """The simplest form that explains sample correlations: none, blocks of radio units, or all of them."""
    significant = correlation.triu(1).abs() > chance
    if diagonal_blocks(significant, antennas).sum() < significant.sum():
        return correlation
    blocks = diagonal_blocks(correlation, antennas).flatten(1, 2)
    return blocks if significant.any() else torch.eye(antennas, dtype=torch.float64).expand_as(blocks[:1])
