"""Batches of simulated or recorded slots, each a pure function of its ticket."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchura._core.errors import TorchuraError
from torchura._core.random import generator
from torchura._core.tensors import at_precision, signal_dtype
from torchura.evaluation.recorded import RecordedSlots
from torchura.system.codebooks.codebook import Codebook
from torchura.system.scenario import Scenario
from torchura.system.simulation.draws import Draw, Slot, draw_slots, receive
from torchura.system.simulation.slots import Split, Transmission
from torchura.training.data.networks import Networks
from torchura.training.objectives.losses import as_labels

_SHUFFLE = 2  # the index of the orders within the stream of training slots; `Networks` has 1


class Ticket(NamedTuple):
    """Names a batch: its number in the run, the process that takes it, and the `size` slots from `start` on."""

    number: int
    rank: int
    start: int
    size: int


class Drawn:
    """A batch that needs its scenario to be received: one with delays, or whose scenario changes from step to step.

    It is neither a tuple nor a dataclass, so that Lightning hands it on as it is.

    Attributes:
        scenario: The true network of this batch.
        draw: Its users and noise.
        network: Which of the run's scenarios it is, or None if that never changes.
    """

    def __init__(self, scenario: Scenario, draw: Draw, network: int | None) -> None:
        self.scenario, self.draw, self.network = scenario, draw, network


Batch: TypeAlias = Drawn | Sequence[Tensor] | Tensor


class SimulatedBatches(Dataset[Batch]):
    """Fresh slots of each batch's own scenario, on the CPU: those of a `SlotDataset` of this seed and split."""

    def __init__(self, networks: Networks, codebook: Codebook, seed: int, split: Split) -> None:
        self._networks, self._codebook, self._seed, self._split = networks, codebook, seed, split

    def __getitem__(self, ticket: Ticket) -> Batch:
        network, scenario = self._networks.draw(ticket.number, ticket.rank)
        indices = range(ticket.start, ticket.start + ticket.size)
        generators = [generator(self._seed, self._split, index) for index in indices]
        draw = draw_slots(scenario, generators, signal_dtype(self._codebook.energy.dtype, scenario.real))
        if self._networks.fixed and scenario.delays is None:
            return Transmission(*draw.before_codebook(scenario.total_codewords))
        return Drawn(scenario, draw, None if self._networks.fixed else network)


class RecordedBatches(Dataset[Slot]):
    """The slots at `indices`, over and over. With a `seed`, every pass has an order of its own."""

    def __init__(self, slots: RecordedSlots, indices: range, seed: int | None = None) -> None:
        self._slots, self._indices, self._seed = slots, indices, seed
        self._pass, self._order = -1, np.arange(len(indices))

    def __getitem__(self, ticket: Ticket) -> Slot:
        return self._slots.batch([self._index(place) for place in range(ticket.start, ticket.start + ticket.size)])

    def _index(self, place: int) -> int:
        current, place = divmod(place, len(self._indices))
        if self._seed is not None and current != self._pass:
            rng = generator(self._seed, "train", _SHUFFLE, current)
            self._pass, self._order = current, rng.permutation(len(self._indices))
        return self._indices[self._order[place]]


def received(codebook: Codebook, batch: Batch) -> Slot:
    """Any batch as (y, x, active), at the codebook's precision: Lightning's own cast skips complex tensors."""
    if isinstance(batch, Drawn):
        batch = receive(batch.scenario, codebook, batch.draw)
    parts = [batch] if isinstance(batch, Tensor) else batch
    if not isinstance(parts, Sequence) or len(parts) not in (1, 2, 3):
        raise TorchuraError(f"a batch must be (y, x, active), (y, active) or y, got {type(batch).__name__}")
    signal, *truth = (part.to(codebook.device) for part in parts)
    signal = at_precision(signal, codebook.energy.dtype)
    active = truth[-1] if truth else signal.new_zeros(*signal.shape[:-2], 0, dtype=torch.bool)
    x = (
        at_precision(truth[0], codebook.energy.dtype)
        if truth[1:]
        else signal.new_zeros(*signal.shape[:-2], codebook.size, 0)
    )
    return Slot(signal + codebook(x) if isinstance(batch, Transmission) else signal, x, as_labels(active))
