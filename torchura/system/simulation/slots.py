"""Simulated RACH slots."""

import operator
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, get_worker_info

from torchura._core.checks import choice, whole
from torchura._core.errors import TorchuraError
from torchura._core.memory import require_memory
from torchura._core.random import generator
from torchura._core.tensors import signal_dtype
from torchura.system.codebooks.codebook import Codebook, require_fit
from torchura.system.codebooks.tapped import tapped
from torchura.system.scenario import Scenario
from torchura.system.simulation.draws import Draw, Slot, draw_sent, draw_slots, receive
from torchura.system.simulation.streams import Streams
from torchura.system.simulation.workers import in_worker, share_with_workers

Split = Literal["test", "train", "validation", "calibration"]


class Transmission(NamedTuple):
    """A slot before it meets a codebook: y = codebook(x) + noise, with `noise` [L, F].

    With delays the codebook acts through the taps, and `noise` also holds what they leave out of the true paths.
    """

    noise: Tensor
    x: Tensor
    active: Tensor


class SlotDataset(Dataset[Slot]):
    """Random slots, each a pure function of (seed, split, index), at the codebook's precision and device.

    In a worker of a `DataLoader` they are on the CPU, wherever the codebook is. If the scenario's traffic has
    sequences, an item is one of those, and each of its arrays has a leading axis of slots.

    Args:
        scenario: The network, whose `channel` the users follow.
        codebook: [L, N].
        size: How many items there are.
        seed: The same seed gives the same users and noise, with any codebook.
        split: Slots of different splits never coincide, whatever their seeds.

    Example:
        >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
        >>> y, x, active = ura.SlotDataset(scenario, ura.GaussianCodebook(scenario), size=10)[0]
        >>> y.shape
        torch.Size([16, 4])
    """

    def __init__(
        self, scenario: Scenario, codebook: Codebook, size: int = 100, seed: int = 1, *, split: Split = "test"
    ) -> None:
        require_fit(scenario, codebook)
        self.scenario, self.codebook = scenario.detach(), codebook
        self.size, self.seed = whole("size", size), whole("seed", seed, 0)
        self.split = choice("split", split, ("test", "train", "validation", "calibration"))
        entries = codebook.size * scenario.columns + codebook.length * scenario.total_antennas
        require_memory(8 * entries, "one slot", "use fewer codewords or antennas")
        share_with_workers(codebook)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> Slot:
        return Slot(*(part[0] for part in self.batch([index])))

    @torch.no_grad()
    def batch(self, indices: Iterable[int]) -> Slot:
        """The slots at `indices`, stacked along a first axis. For short codes it is faster than one at a time."""
        return self.transmit(indices)

    def transmit(self, indices: Iterable[int]) -> Slot:
        """The slots at `indices` as one batch, whose y carries the gradient of a trainable codebook.

        Use it to learn pilots, which act at both ends of the link. The slots of `batch` and of a `DataLoader` are
        plain data, so through them a gradient would reach only the receiver's end.

        Example:
            >>> scenario = ura.scenarios.wyner(length=16, codewords=8)
            >>> pilots = ura.GaussianCodebook(scenario, trainable=True)
            >>> ura.SlotDataset(scenario, pilots, split="train").transmit(range(3)).y.requires_grad
            True
        """
        return receive(self.scenario, self._readable_codebook(), self.draw(indices))

    def draw(self, indices: Iterable[int]) -> Draw:
        """What is random in the slots at `indices`, on the CPU: the noise, the active rows, channels and users."""
        generators = [generator(self.seed, self.split, self._position(index)) for index in indices]
        if not generators:
            raise TorchuraError("a batch needs at least one slot")
        return draw_slots(self.scenario, generators, signal_dtype(self.codebook.energy.dtype, self.scenario.real))

    @torch.no_grad()
    def transmission(self, index: int) -> Transmission:
        """Slot `index` as (noise [L, F], x [N, F], active [N]) on the CPU; see also `transmit`."""
        draw = self.draw([index])
        if self.scenario.delays is None:
            return Transmission(*(part[0] for part in draw.before_codebook(self.codebook.size)))
        codebook = self._readable_codebook()
        y, x, active = (part[0] for part in receive(self.scenario, codebook, draw))
        rest = y - tapped(self.scenario, codebook)(x.view(*y.shape[:-2], -1, y.shape[-1]))
        return Transmission(rest.cpu(), x.cpu(), active.cpu())

    def _position(self, index: int) -> int:
        index = operator.index(index)
        if not -self.size <= index < self.size:
            raise IndexError(f"slot {index} is out of range for {self.size} slots")
        return index % self.size

    def _readable_codebook(self) -> Codebook:
        return self.codebook if get_worker_info() is None else in_worker(self.codebook)


def draw_channels(scenario: Scenario, location: Tensor, rng: np.random.Generator) -> Tensor:
    """The true channels [K, D·F] of active codewords at `location` [K], in double precision."""
    return draw_sent(scenario, location, Streams([rng], [len(location)])).channels
