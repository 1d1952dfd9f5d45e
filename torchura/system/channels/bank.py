"""Channels that were measured, or drawn by another simulator."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchura._core.checks import Array, array, require
from torchura._core.errors import TorchuraError
from torchura._core.tensors import power
from torchura.system.channels.channel import Channel, correlation_matters
from torchura.system.channels.correlation import unit_diagonal
from torchura.system.network import Network, once_per_scenario


class ChannelBank(Channel):
    """Your own channel vectors, drawn with replacement.

    Args:
        vectors: [U, K, F], K for each location; or [K, F], which all locations share unless `location` says
            where each was taken.
        location: [K], the location of each vector, counted from 0.

    Example:
        >>> bank = ura.ChannelBank([[1, 1, 2, 2], [1, -1, 2, -2]])
        >>> ura.mean_gains(ura.scenarios.wyner(channel=bank))[0].tolist()
        [1.0, 4.0]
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

    def check(self, scenario: Network) -> None:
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

    def draw(self, scenario: Network, location: Tensor, rng: np.random.Generator) -> Tensor:
        uniform = torch.from_numpy(rng.random(len(location)))
        if self.location is None:
            index = (uniform * len(self.vectors)).long()
        else:
            counts = self.location.bincount()
            index = (counts.cumsum(0) - counts)[location] + (uniform * counts[location]).long()
        return self.vectors[index].to(torch.float64 if scenario.real else torch.complex128)

    def mean_gains(self, scenario: Network) -> Tensor:
        powers = power(self.vectors).unflatten(1, (-1, scenario.antennas)).mean(2)
        if self.location is None:
            return powers.mean(0).expand_as(scenario.gains).clone()
        sums = torch.zeros_like(scenario.gains).index_add(0, self.location, powers)
        return sums / self.location.bincount()[:, None]

    def antenna_correlation(self, scenario: Network) -> Tensor:
        return _sample_correlation(self, scenario)

    def is_correlated(self, scenario: Network) -> bool:
        correlation = self.antenna_correlation(scenario)
        return correlation_matters(correlation, samples=len(self.vectors) / len(correlation))

    def _amplified(self, factor: float) -> "ChannelBank":
        louder = copy.copy(self)
        louder.vectors = self.vectors * math.sqrt(factor)
        return louder


@once_per_scenario
def _sample_correlation(bank: ChannelBank, scenario: Network) -> Tensor:
    parts = bank.vectors.split(len(bank.vectors) if bank.location is None else bank.location.bincount().tolist())
    return unit_diagonal(torch.stack([part.mH @ part for part in parts])[:, None])
