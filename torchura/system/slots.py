"""Simulated RACH slots."""

import math
import operator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchura._core.checks import choice, require_finite, whole
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.random import generator, normal
from torchura._core.tensors import signal_dtype
from torchura.system.codebook import Codebook, apply_matrix, require_fit
from torchura.system.scenario import Scenario

Split = Literal["test", "train", "validation", "calibration"]


class Slot(NamedTuple):
    """The received signal `y` [L, F], the channels `x` [N, F], and which rows are `active` [N]."""

    y: Tensor
    x: Tensor
    active: Tensor


class Transmission(NamedTuple):
    """A slot before it meets a codebook: y = codebook(x) + noise, with `noise` [L, F]."""

    noise: Tensor
    x: Tensor
    active: Tensor


class SlotDataset(Dataset[Slot]):
    """Random slots, each a pure function of (seed, split, index), at the codebook's precision and device.

    Args:
        scenario: The network, whose `channel` the users follow.
        codebook: [L, N].
        size: How many slots there are.
        seed: The same seed gives the same users and noise, with any codebook.
        split: Slots of different splits never coincide, whatever their seeds.
    """

    def __init__(
        self, scenario: Scenario, codebook: Codebook, size: int = 100, seed: int = 1, *, split: Split = "test"
    ) -> None:
        require_fit(scenario, codebook)
        self.scenario, self.codebook = scenario.detach(), codebook
        self.size, self.seed = whole("size", size), whole("seed", seed, 0)
        self.split = choice("split", split, ("test", "train", "validation", "calibration"))
        entries = (codebook.size + codebook.length) * scenario.total_antennas
        require_memory(8 * entries, "one slot", "use fewer codewords or antennas")
        self._location = scenario.row_location
        self._activity = self.scenario.activity[self._location].numpy()

    def __len__(self) -> int:
        return self.size

    @torch.no_grad()
    def __getitem__(self, index: int) -> Slot:
        noise, x, active = (part.to(self.codebook.device) for part in self.transmission(index))
        sent = active.nonzero()[:, 0]
        if self.codebook.length * len(sent) > 2**24 and len(sent) > self.codebook._few():
            return Slot(self.codebook(x) + noise, x, active)  # gathering so many columns would cost more
        return Slot(apply_matrix(self.codebook.columns(sent), x[sent]) + noise, x, active)

    def transmission(self, index: int) -> Transmission:
        """Slot `index` as (noise [L, F], x [N, F], active [N]) on the CPU, for training a codebook."""
        index = operator.index(index)
        if not -self.size <= index < self.size:
            raise IndexError(f"slot {index} is out of range for {self.size} slots")
        scenario = self.scenario
        rng = generator(self.seed, self.split, index % self.size)
        dtype = signal_dtype(self.codebook.energy.dtype, scenario.real)

        noise = math.sqrt(scenario.noise_var) * normal(rng, (scenario.length, scenario.total_antennas), scenario.real)
        active = torch.from_numpy(rng.random(len(self._activity)) < self._activity)
        x = torch.zeros(len(active), scenario.total_antennas, dtype=dtype)
        x[active] = draw_channels(scenario, self._location[active], rng).to(dtype)
        return Transmission(noise.to(dtype), x, active)


def draw_channels(scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
    """The true channels [K, F] of active codewords at `location` [K], checked: the model may be a user's."""
    channels = scenario.channel.draw(scenario, location, rng)
    name, shape = f"{type(scenario.channel).__name__}.draw", [len(location), scenario.total_antennas]
    if list(channels.shape) != shape:
        raise TorchuraError(f"{name} must return shape {shape}, got {list(channels.shape)}")
    if scenario.real and channels.is_complex():
        raise TorchuraError(f"{name} returned complex values, but the scenario is real")
    require_finite(name, channels)
    return channels.to(signal_dtype(torch.float64, scenario.real))
